// Isotonic regression of many short, unweighted chains, with one in each lane.
//
// Element i of the answer is the least, over k >= i, of the greatest mean of a run that ends at k. A running minimum is
// in order whatever the rounding. Each of those means is capped at the running maximum of the input, so that a row
// already in order comes back bit for bit.
#pragma once

#include "orders/rows.hpp"
#include "vectors/matrix.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

constexpr Index longest_short_chain = 48;

// `values` is (size, lanes), and is replaced by the answer. `peaks` is scratch of that shape.
inline void regress_lanes(const View<double> values, const View<double> peaks, const double* shares, Wide floor,
                          double sign) {
    Wide total(0);
    Wide highest(-infinity);
    for (Index k = 0; k < values.rows; ++k) {
        total = load(values[k]);
        Wide peak = total;
        highest = xsimd::max(highest, total);
        for (Index reach = 1; reach <= k; ++reach) {
            total += load(values[k - reach]);
            peak = xsimd::max(peak, total * shares[reach]);
        }
        store(peaks[k], xsimd::min(highest, peak));
    }
    const Wide poison = 0.0 * total;  // NaN for a row whose sum is not finite
    for (Index k = values.rows - 1; k >= 0; --k) {
        highest = xsimd::min(highest, load(peaks[k]));
        store(values[k], at_least(sign * highest, floor) + poison);
    }
}

class ShortChains {
  public:
    // Calls write(row, i, value) with the projection of the rows that read(row, i) gives.
    template <class Read, class Write>
    void project(Index count, Index size, double sign, bool nonnegative, Read read, Write write) {
        values_.reshape(size, lanes<double>);
        peaks_.reshape(size, lanes<double>);
        while (length(shares_) < size) {
            shares_.push_back(1 / static_cast<double>(shares_.size() + 1));
        }
        double* values = values_.data;
        for (Index first = 0; first < count; first += lanes<double>) {
            const Index some = std::min(lanes<double>, count - first);
            for (Index lane = 0; lane < some; ++lane) {
                for (Index i = 0; i < size; ++i) {
                    values[i * lanes<double> + lane] = sign * read(first + lane, i);
                }
            }
            regress_lanes(values_, peaks_, shares_.data(), Wide(nonnegative ? 0.0 : -infinity), sign);
            for (Index lane = 0; lane < some; ++lane) {
                for (Index i = 0; i < size; ++i) {
                    write(first + lane, i, values[i * lanes<double> + lane]);
                }
            }
        }
    }

  private:
    Matrix<double> values_;
    Matrix<double> peaks_;
    std::vector<double> shares_;
};

template <class Real>
void project_short_chains(const Real* in, Real* out, const Rows& rows, double sign) {
    constexpr Index rows_per_task = 512;
    const Index size = rows.size;
    const double nanoseconds = 4.0 * static_cast<double>(rows.count * size);
    std::vector<ShortChains> spaces;
    parallel_for(divide_up(rows.count, rows_per_task), nanoseconds, spaces, [&](Index task, ShortChains& chains) {
        const Index first = task * rows_per_task;
        const auto read = [=](Index row, Index i) { return in[(first + row) * size + i]; };
        const auto write = [=](Index row, Index i, double x) { out[(first + row) * size + i] = static_cast<Real>(x); };
        chains.project(std::min(rows_per_task, rows.count - first), size, sign, rows.nonnegative, read, write);
    });
}

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
