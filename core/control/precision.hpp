// Mixed precision, and the inexact Hessian.
//
// Far from the end, an iteration may be approximate: it contracts the data in float32, over-relaxes its steps, and may
// use an inexact Hessian. That changes how fast a restart gets to a stationary point, but not where those points are,
// since a restart's last iteration is always exact.
#pragma once

#include "control/stopping.hpp"

namespace ndtorch {

// When the Hessian of a mode's rows may be replaced by its Kronecker approximation.
enum class Kronecker : std::uint8_t {
    never,
    always,       // for the Gaussian loss, where only the cells' weights are approximated
    alternating,  // for other losses, whose second derivatives may be far from a product, so that its steps are short
};

class Precision {
  public:
    // Whether the rounding error of float32 is far below the tolerance.
    static bool affords_float32(const Tolerance& tolerance, double objective) {
        constexpr double epsilon = std::numeric_limits<float>::epsilon();
        constexpr double margin = 100;
        return objective * tolerance.relative > margin * epsilon * epsilon * tolerance.magnitude;
    }

    bool may_approximate() const { return !is_retrying() && fallbacks_ < most_fallbacks; }
    bool is_retrying() const { return is_retrying_.is_set(); }

    bool may_use(Kronecker kronecker, Index iteration) const {
        const bool is_its_turn = iteration % kronecker_period != kronecker_period - 1 && iteration < last_kronecker;
        return kronecker == Kronecker::always ||
               (kronecker == Kronecker::alternating && fallbacks_ == 0 && is_its_turn);
    }

    // An approximate step has failed without momentum, so the same step is tried again exactly.
    void retry() { is_retrying_ = 1; }

    // If the exact step succeeds, the approximation was at fault.
    void end_retry(bool has_succeeded) {
        is_retrying_ = 0;
        fallbacks_ += has_succeeded ? 1 : 0;
    }

  private:
    static constexpr double most_fallbacks = 3;   // after which the restart stays exact
    static constexpr Index kronecker_period = 8;  // the true Hessian is used once in so many iterations
    static constexpr Index last_kronecker = 300;  // and from here on, before `max_iter` can become the limit

    Field is_retrying_{"is_retrying", 0};
    Field fallbacks_{"fallbacks", 0};
};

}  // namespace ndtorch
