// Unimodal regression in linear time, from the isotonic errors of prefixes and suffixes (Stout 2008).
//
// Stout finds those of all. Here a bound first confines the turn to a window, which is narrow when the values are
// nearly unimodal, as in a solver. What lies outside is pooled by the quicker method of chains, and only once.
//
// Under clipping, a negative value costs its square wherever the turn is. That part is left out of every error, and
// nothing is ever subtracted from one. So a hugely negative value, as a row with no curvature gives, hides no other.
#include <cmath>

#include "chain.hpp"

namespace ndtorch {
namespace {

// The values from one end of the path inwards. Their fit must rise.
struct Flank {
    double* values;
    double* weights;
};

// The errors of a fibre, in a unit that keeps them finite.
class Errors {
  public:
    Errors(double largest, bool clips) : scale_(1 / largest), floor_(clips ? 0.0 : -infinity) {}

    double kept(double value) const { return std::max(value * scale_, floor_); }

    // Of one value that is fitted by a level no lower than itself.
    double of_level(double value, double weight, double level) const {
        const double gap = level - kept(value);
        return weight * gap * gap + 2 * level * (weight * (kept(value) - value * scale_));
    }

    // What it costs to pool a block with a later one of a lower mean.
    double of_pooling(double mass, double sum, double later_mass, double later_sum) const {
        const double mean = scale_ * sum / mass;
        const double later_mean = scale_ * later_sum / later_mass;
        const double later_share = later_mass / (mass + later_mass);
        const double fall = later_share * (mean - later_mean);
        if (later_mean >= floor_) {
            return mass * fall * (mean - later_mean);
        }
        const double pooled = mean - fall;
        const double top = std::max(mean, 0.0);
        return pooled > 0 ? mass * fall * (mean + pooled) - later_mass * pooled * pooled : mass * top * top;
    }

    // Of the running maximum of a flank's first values, which is a fit that rises.
    double of_envelope(const Flank& flank, Index count) const {
        double level = -infinity;
        double total = 0;
        for (Index i = 0; i < count; ++i) {
            level = std::max(level, kept(flank.values[i]));
            total += of_level(flank.values[i], flank.weights[i], level);
        }
        return total;
    }

    // How far a rising fit to the flank can reach, beyond the peak, with no more error than the limit. It must at
    // least level any stretch with the next, if that is lower.
    Index reach(const Flank& flank, Index peak, Index size, double limit) const {
        double mass = flank.weights[peak];
        double sum = mass * kept(flank.values[peak]);
        for (Index first = peak + 1, stop = first + 1; stop < size; first = stop, stop += (stop - peak + 1) / 2) {
            double later_mass = 0;
            double later_sum = 0;
            for (Index i = first; i < stop; ++i) {
                later_mass += flank.weights[i];
                later_sum += flank.weights[i] * kept(flank.values[i]);
            }
            const double gap = sum / mass - later_sum / later_mass - rounding;
            if (gap > 0 && mass * (later_mass / (mass + later_mass)) * gap * gap > 2 * limit) {
                return stop;
            }
            mass += later_mass;
            sum += later_sum;
        }
        return size;
    }

  private:
    static constexpr double rounding = 1e-12;

    double scale_;
    double floor_;
};

// Extend the rising fit in `blocks` by the flank's value i. Returns what that adds to the error.
double extend(Blocks& blocks, const Flank& flank, Index i, const Errors* errors) {
    double mass = flank.weights[i];
    double sum = mass * flank.values[i];
    double error = 0;
    Index top = blocks.count - 1;
    Index start = i;
    for (; top >= 0 && sum * blocks.masses[top] < blocks.sums[top] * mass; --top) {
        error += errors != nullptr ? errors->of_pooling(blocks.masses[top], blocks.sums[top], mass, sum) : 0.0;
        sum += blocks.sums[top];
        mass += blocks.masses[top];
        start = blocks.starts[top];
    }
    blocks.sums[top + 1] = sum;
    blocks.masses[top + 1] = mass;
    blocks.starts[top + 1] = start;
    blocks.count = top + 2;
    return error;
}

// The rising fit to one flank. Its values before `first` are on this side of the turn, wherever that is.
class Ascent {
  public:
    static constexpr Index reals_per_value = 5;
    static constexpr Index integers_per_value = 2;

    Ascent(Flank flank, Index first, Index stop, double* reals, Index* integers, const Errors& errors)
        : flank_(flank), first_(first), blocks_{reals, reals + stop, integers, first}, errors_(reals + 4 * stop) {
        pool_blocks(flank.values, flank.weights, 1, blocks_);
        Blocks trial{reals + 2 * stop, reals + 3 * stop, integers + stop + 1, blocks_.count};
        std::copy_n(blocks_.sums, blocks_.count, trial.sums);
        std::copy_n(blocks_.masses, blocks_.count, trial.masses);
        errors_[first] = 0;
        for (Index i = first; i < stop; ++i) {
            errors_[i + 1] = errors_[i] + extend(trial, flank, i, &errors);
        }
    }

    // Of the fit to so many values, less a constant.
    double error(Index count) const { return errors_[count]; }

    // Replace so many values by their fit.
    void write(Index count) {
        for (Index i = first_; i < count; ++i) {
            extend(blocks_, flank_, i, nullptr);
        }
        write_means(blocks_, 1, count, flank_.values);
    }

  private:
    Flank flank_;
    Index first_;
    Blocks blocks_;
    double* errors_;
};

class Unimodal final : public IsotonicProjector {
  public:
    explicit Unimodal(std::vector<Index> path) : IsotonicProjector(length(path)), path_(std::move(path)) {}

  private:
    void regress(const Fibre& fibre, Scratch& scratch) const override {
        const Index count = size();
        const Index reals_per_ascent = Ascent::reals_per_value * (count + 1);
        const Index integers_per_ascent = Ascent::integers_per_value * (count + 1);
        double* reals = scratch.reals(4 * count + 2 * reals_per_ascent);
        Index* integers = scratch.integers(2 * integers_per_ascent);
        const Flank left{reals, reals + count};
        const Flank right{reals + 2 * count, reals + 3 * count};
        double largest = 1e-300;
        double highest = -infinity;
        Index peak = 0;
        for (Index i = 0; i < count; ++i) {
            const double value = fibre.values[path_[i]];
            left.values[i] = right.values[count - 1 - i] = value;
            left.weights[i] = right.weights[count - 1 - i] = fibre.weights[path_[i]];
            largest = std::max(largest, fibre.nonnegative ? value : std::abs(value));
            peak = value > highest ? i : peak;
            highest = std::max(highest, value);
        }
        if (count == 0 || (fibre.nonnegative && highest <= 0)) {
            return;  // clipping does it all
        }
        const Errors errors(largest, fibre.nonnegative);
        const double limit = errors.of_envelope(left, peak) + errors.of_envelope(right, count - 1 - peak);
        const Index last = errors.reach(left, peak, count, limit);
        const Index first = count - errors.reach(right, count - 1 - peak, count, limit);
        reals += 4 * count;
        Ascent rise(left, first, last, reals, integers, errors);
        Ascent fall(right, count - last, count - first, reals + reals_per_ascent, integers + integers_per_ascent,
                    errors);
        Index turn = first;
        double least = infinity;
        for (Index i = first; i <= last; ++i) {
            const double error = rise.error(i) + fall.error(count - i);
            turn = error < least ? i : turn;
            least = std::min(least, error);
        }
        rise.write(turn);
        fall.write(count - turn);
        for (Index i = 0; i < count; ++i) {
            fibre.values[path_[i]] = i < turn ? left.values[i] : right.values[count - 1 - i];
        }
    }

    std::vector<Index> path_;
};

}  // namespace

SharedProjector unimodal_projector(std::vector<Index> path) {
    require_permutation(path);
    return std::make_shared<Unimodal>(std::move(path));
}

}  // namespace ndtorch
