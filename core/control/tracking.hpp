// The objective of a restart, and when it must be computed from the cells again.
//
// For least squares it is a running sum of each update's exact change, which costs no pass over the data. Rounding
// builds up in that sum. Under other losses it may be computed in float32, and two values are compared only if they
// have one precision.
#pragma once

#include "control/stopping.hpp"

namespace ndtorch {

class TrackedObjective {
  public:
    double value() const { return objective_; }
    bool is_exact() const { return objective_ == measured_; }

    void update(double objective) { objective_ = objective; }
    void take_as_exact() { measured_ = value(); }

    // Either the sum has fallen a long way, or the tolerance is near the gain that noise in the gradient seems to
    // bring.
    bool has_drifted(const Tolerance& tolerance, Index iteration) const {
        const bool has_fallen_far = objective_ < std::pow(tolerance.epsilon, digits_to_lose) * measured_ &&
                                    measured_ > exact_fit * tolerance.magnitude;
        const double noise = noise_margin * tolerance.epsilon * tolerance.epsilon * tolerance.magnitude;
        const bool is_near_noise = tolerance.relative > 0 && objective_ * tolerance.relative < noise;
        return has_fallen_far || (is_near_noise && iteration % noise_period == 0);
    }

    // Returns whether all the gain since it was last computed was noise.
    bool correct(const Tolerance& tolerance, double exact) {
        const bool was_noise = tolerance.relative > 0 && measured_ - exact <= tolerance.relative * exact;
        objective_ = measured_ = exact;
        return was_noise;
    }

  private:
    static constexpr double digits_to_lose = 0.6;  // as a share of those that the dtype has
    static constexpr double exact_fit = 1e-9;      // of the magnitude; below it, the objective counts as zero
    static constexpr double noise_margin = 1e4;
    static constexpr Index noise_period = 40;  // iterations; the pass then adds a few percent

    Field objective_{"objective", 0};
    Field measured_{"measured", 0};  // the objective when it was last computed exactly
};

}  // namespace ndtorch
