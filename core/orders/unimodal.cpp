// Unimodal regression in linear time, from the isotonic errors of prefixes and suffixes (Stout 2008).
//
// Stout finds those of all. Here a fit that turns at the highest value comes first, and a prefix or suffix grows only
// until its error alone exceeds that fit's.
//
// Under clipping, a negative value costs its square wherever the turn is. That part is left out of every error, and
// nothing is ever subtracted from one. So a hugely negative value, as a row with no curvature gives, hides no other.
#include <cmath>

#include "orders/projector.hpp"

namespace ndtorch {
namespace {

// The last block of the fit to a prefix. The blocks before it are those of the prefix that ends where it starts.
struct LastBlock {
    double sum;
    double mass;
    double mean;
    double error;  // of the whole fit
    Index start;
};

constexpr Index reals_per_block = sizeof(LastBlock) / sizeof(double);

// Rising fits to the prefixes of a sequence, which may run backwards through memory.
class Ascent {
  public:
    Ascent(const Fibre& fibre, Index direction, double* memory)
        : fibre_(fibre), direction_(direction), prefixes_(reinterpret_cast<LastBlock*>(memory)) {
        prefixes_[0] = {0, 0, -infinity, 0, 0};
    }

    Index reached() const { return reached_; }
    double error(Index count) const { return prefixes_[count].error; }

    // Up to so many values, or to the first prefix whose error passes the limit.
    void extend(Index count, double limit) {
        const double floor = fibre_.nonnegative ? 0.0 : -infinity;
        LastBlock last = prefixes_[reached_];
        Index i = reached_;
        for (; i < count && !(last.error > limit); ++i) {
            const double value = fibre_.values[i * direction_];
            const double weight = fibre_.weights[i * direction_];
            LastBlock block{value * weight, weight, value, last.error, i};
            while (block.sum < last.mean * block.mass) {
                absorb(block, last, floor);
                last = prefixes_[block.start];
            }
            prefixes_[i + 1] = last = block;
        }
        reached_ = i;
    }

    // Replace so many values by their fit. A running minimum removes any disorder left by rounding.
    void write(Index count) const {
        double level = infinity;
        for (Index stop = count; stop > 0; stop = prefixes_[stop].start) {
            level = std::min(level, prefixes_[stop].mean);
            for (Index i = prefixes_[stop].start; i < stop; ++i) {
                fibre_.values[i * direction_] = level;
            }
        }
    }

  private:
    static void absorb(LastBlock& block, const LastBlock& earlier, double floor) {
        const double mass = earlier.mass + block.mass;
        const double sum = earlier.sum + block.sum;
        const double inverse = 1 / mass;
        const double mean = sum * inverse;
        const double gap = earlier.mean - block.mean;
        const double lost = earlier.mass * (block.mass * inverse * gap);  // by the earlier block's sum
        double cost = lost * gap;
        if (block.mean < floor) {
            const double top = std::max(earlier.mean, 0.0);
            cost = mean > 0 ? lost * (top + mean) - block.mass * mean * mean : earlier.mass * top * top;
        }
        block = {sum, mass, mean, block.error + cost, earlier.start};
    }

    Fibre fibre_;
    Index direction_;
    LastBlock* prefixes_;  // by their lengths
    Index reached_ = 0;
};

class Unimodal final : public IsotonicProjector {
  public:
    explicit Unimodal(std::vector<Index> path) : IsotonicProjector(length(path)), path_(std::move(path)) {}

  private:
    // The values are scaled by a power of two, so that errors stay finite.
    void regress(const Fibre& fibre, Scratch& scratch) const override {
        constexpr double lowest = -1e200;
        const Index count = size();
        double* values = scratch.reals(2 * count + 2 * reals_per_block * (count + 1));
        double* weights = values + count;
        Index peak = 0;
        double highest = -infinity;
        double least = infinity;
        for (Index i = 0; i < count; ++i) {
            const double value = values[i] = fibre.values[path_[i]];
            weights[i] = fibre.weights[path_[i]];
            peak = value > highest ? i : peak;
            highest = std::max(highest, value);
            least = std::min(least, value);
        }
        const double largest = std::max({highest, fibre.nonnegative ? 0.0 : -least, 1e-300});
        const double unit = std::ldexp(1.0, std::min(std::ilogb(largest), 1000));
        std::transform(values, values + count, values, [=](double x) { return std::max(x * (1 / unit), lowest); });
        fit({values, weights, nullptr, fibre.nonnegative}, peak, weights + count);
        for (Index i = 0; i < count; ++i) {
            fibre.values[path_[i]] = unit * values[i];
        }
    }

    void fit(const Fibre& fibre, Index peak, double* memory) const {
        const Index count = size();
        const Fibre reversed{fibre.values + count - 1, fibre.weights + count - 1, nullptr, fibre.nonnegative};
        Ascent rise(fibre, 1, memory);
        Ascent fall(reversed, -1, memory + reals_per_block * (count + 1));
        rise.extend(peak, infinity);
        fall.extend(count - peak, infinity);
        const double limit = rise.error(peak) + fall.error(count - peak);
        rise.extend(count, limit);
        fall.extend(count, limit);
        Index turn = peak;
        double least = infinity;
        for (Index i = count - fall.reached(); i <= rise.reached(); ++i) {
            const double error = rise.error(i) + fall.error(count - i);
            turn = error < least ? i : turn;
            least = std::min(least, error);
        }
        rise.write(turn);
        fall.write(count - turn);
    }

    std::vector<Index> path_;
};

}  // namespace

SharedProjector unimodal_projector(std::vector<Index> path) {
    require_permutation(path);
    return std::make_shared<Unimodal>(std::move(path));
}

}  // namespace ndtorch
