// Unimodal regression in linear time, from the isotonic errors of all prefixes and suffixes (Stout 2008).
//
// Under clipping, a negative value costs its square wherever the turn is. That part is left out of every error, and
// nothing is ever subtracted from one. So a hugely negative value, as a row with no curvature gives, hides no other.
#include <cmath>

#include "projector.hpp"

namespace ndtorch {
namespace {

// A value is split into the part that clipping keeps, and the negative part that it cuts.
struct Block {
    double mass;
    double kept_mean;
    double kept_squares;  // about their mean
    double cut_mean;
    double error_so_far;  // of this block and those before it

    double mean() const { return kept_mean + cut_mean; }

    void absorb(const Block& other) {
        const double joint = mass + other.mass;
        const double inverse = 1 / joint;
        const double own_share = mass * inverse;
        const double other_share = other.mass * inverse;
        const double gap = other.kept_mean - kept_mean;
        kept_squares += other.kept_squares + mass * other_share * gap * gap;
        kept_mean = own_share * kept_mean + other_share * other.kept_mean;
        cut_mean = own_share * cut_mean + other_share * other.cut_mean;
        mass = joint;
    }

    double error(bool clips) const {
        const double level = clips ? std::max(mean(), 0.0) : mean();
        return kept_squares + mass * ((kept_mean - level) * (kept_mean - level) - 2 * level * cut_mean);
    }
};

constexpr Index reals_per_block = sizeof(Block) / sizeof(double);

class Unimodal final : public IsotonicProjector {
  public:
    explicit Unimodal(std::vector<Index> path) : IsotonicProjector(length(path)), path_(std::move(path)) {}

  private:
    void regress(const Fibre& fibre, Scratch& scratch) const override {
        const Index count = size();
        double* values = scratch.reals((3 + reals_per_block) * count + 1);
        double* weights = values + count;
        double* errors = weights + count;
        double* rest = errors + count + 1;
        double largest = 1e-300;
        for (Index i = 0; i < count; ++i) {
            values[i] = fibre.values[path_[i]];
            weights[i] = fibre.weights[path_[i]];
            largest = std::max(largest, fibre.nonnegative ? values[i] : std::abs(values[i]));
        }
        const Fibre along{values, weights, nullptr, fibre.nonnegative};
        std::fill_n(errors, count + 1, 0.0);
        add_errors(along, true, 1 / largest, reinterpret_cast<Block*>(rest), errors);
        add_errors(along, false, 1 / largest, reinterpret_cast<Block*>(rest), errors);
        const Index turn = std::min_element(errors, errors + count + 1) - errors;
        Index* starts = scratch.integers(count + 1);
        pool_chain(values, weights, turn, 1, rest, starts);
        pool_chain(values + turn, weights + turn, count - turn, -1, rest, starts);
        for (Index i = 0; i < count; ++i) {
            fibre.values[path_[i]] = values[i];
        }
    }

    // Add to errors[k] that of a rising fit to the first k values, or of a falling fit to the others.
    void add_errors(const Fibre& fibre, bool rising, double scale, Block* stack, double* errors) const {
        constexpr double lowest = -1e200;  // scaled values stay finite
        Index height = 0;
        for (Index step = 0; step < size(); ++step) {
            const Index i = rising ? step : size() - 1 - step;
            const double value = std::max(fibre.values[i] * scale, lowest);
            const double cut = fibre.nonnegative ? std::min(value, 0.0) : 0.0;
            Block block{fibre.weights[i], value - cut, 0, cut, 0};
            for (; height > 0 && stack[height - 1].mean() > block.mean(); --height) {
                block.absorb(stack[height - 1]);
            }
            block.error_so_far = block.error(fibre.nonnegative) + (height > 0 ? stack[height - 1].error_so_far : 0.0);
            stack[height++] = block;
            errors[rising ? i + 1 : i] += block.error_so_far;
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
