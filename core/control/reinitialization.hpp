// Rebalancing and reinitialization. Neither changes the model.
//
// Scale can drift between a component's columns. Powers of two even it out, and so no digit changes. A component with a
// column of zeros gives its other columns no gradient. They are replaced by random ones, from which the next update of
// the zero column can grow again.
#pragma once

#include <cmath>
#include <numeric>

#include "control/field.hpp"

namespace ndtorch {

// (free modes, rank), row-major.
struct ColumnTable {
    double* data;
    Index modes;
    Index rank;

    double& at(Index mode, Index r) const { return data[mode * rank + r]; }
};

class Reinitialization {
  public:
    static constexpr Index period = 5;  // iterations

    // Each column's greatest magnitude is replaced by the number to multiply that column by, or by zero if its
    // component is to be reinitialized. Returns whether one is.
    bool choose_scales(ColumnTable peaks) {
        bool reinitializes = false;
        for (Index r = 0; r < peaks.rank; ++r) {
            const auto [least, greatest] = range_of(peaks, r);
            const bool is_dead = least == 0 && count_ < most;
            const bool may_be_uneven = least > 0 && greatest > std::exp2(most_imbalance) * least;
            if (!may_be_uneven || !even_out(peaks, r)) {
                fill(peaks, r, is_dead ? 0.0 : 1.0);
            }
            reinitializes |= is_dead;
        }
        count_ += reinitializes ? 1 : 0;
        return reinitializes;
    }

    static double greatest_product(ColumnTable peaks) {
        double greatest = 0;
        for (Index r = 0; r < peaks.rank; ++r) {
            double product = 1;
            for (Index mode = 0; mode < peaks.modes; ++mode) {
                product *= peaks.at(mode, r);
            }
            greatest = std::max(greatest, product);
        }
        return greatest;
    }

  private:
    static constexpr double most = 10;           // times; a component that keeps dying is not needed
    static constexpr double most_imbalance = 8;  // powers of two, which leave float32 ample range

    static std::pair<double, double> range_of(ColumnTable peaks, Index r) {
        double least = infinity;
        double greatest = 0;
        for (Index mode = 0; mode < peaks.modes; ++mode) {
            least = std::min(least, peaks.at(mode, r));
            greatest = std::max(greatest, peaks.at(mode, r));
        }
        return {least, greatest};
    }

    static void fill(ColumnTable table, Index r, double value) {
        for (Index mode = 0; mode < table.modes; ++mode) {
            table.at(mode, r) = value;
        }
    }

    // Towards the geometric mean of the peaks. Returns whether any is far enough from that.
    static bool even_out(ColumnTable peaks, Index r) {
        std::vector<double> shifts(peaks.modes);
        for (Index mode = 0; mode < peaks.modes; ++mode) {
            shifts[mode] = std::log2(peaks.at(mode, r));
        }
        const double mean = std::accumulate(shifts.begin(), shifts.end(), 0.0) / static_cast<double>(peaks.modes);
        bool is_uneven = false;
        for (double& shift : shifts) {
            shift = std::nearbyint(mean - shift);
            is_uneven |= std::abs(shift) > most_imbalance;
        }
        shifts[0] -= std::accumulate(shifts.begin(), shifts.end(), 0.0);
        for (Index mode = 0; mode < peaks.modes; ++mode) {
            peaks.at(mode, r) = std::exp2(shifts[mode]);
        }
        return is_uneven;
    }

    Field count_{"reinitializations", 0};
};

}  // namespace ndtorch
