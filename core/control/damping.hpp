// The damping of Levenberg-Marquardt steps, and how many of them an iteration takes on the Tucker core.
//
// The damping is a multiple of the diagonal of J'J (Marquardt 1963). It falls after a success and rises after a
// failure. Steps on the Tucker core are inner steps: they change a copy of it, which the iteration adopts only if the
// real objective fell.
#pragma once

#include "control/field.hpp"

namespace ndtorch {

// Of the iteration that solves for a step, in solvers/lm_step.hpp and on a device.
struct Admm {
    static constexpr int iterations = 10;
    static constexpr double relaxation = 1.6;  // Boyd et al. advise 1.5 to 1.8
    static constexpr double least_rho = 2e-3;  // below it, the iterate strays so far that its projection is a poor step
};

class Damping {
  public:
    static constexpr double fewest_first_steps = 8;
    static constexpr double most_inner_steps = 32;  // after which the core's gradient needs matching to the data again

    double value() const { return inner_damping_; }
    Index inner_steps() const { return inner_steps_.count(); }
    bool allows_inner_steps() const { return inner_steps_ >= 2; }

    // `affordable` inner steps cost as much as the passes over the data that surround them.
    void start(double affordable) { inner_steps_ = std::clamp(affordable, fewest_first_steps, most_inner_steps); }

    // So that a trial which fails again costs no more than the first.
    void begin_trial() { inner_steps_ = std::min<double>(inner_steps_, fewest_first_steps); }

    void begin_iteration() { inner_damping_ = static_cast<double>(damping_); }

    void accept_inner_step(bool was_shortened) {
        inner_damping_ = was_shortened ? mild_rise * inner_damping_ : std::max(inner_damping_ / fall, least);
    }

    void reject_inner_step() { inner_damping_ = steep_rise * inner_damping_; }
    bool is_hopeless() const { return inner_damping_ > most_inner; }

    void accept(bool took_inner_steps) {
        damping_ = std::clamp<double>(took_inner_steps ? inner_damping_ : damping_ / fall, least, most);
        inner_steps_ = std::min(2 * inner_steps_, most_inner_steps);
    }

    void reject() {
        damping_ = std::clamp(rise * damping_, least, most);
        inner_steps_ = std::max(inner_steps_ / 4, fewest_inner_steps);
    }

  private:
    static constexpr double first = 1e-3;   // Marquardt's
    static constexpr double least = 1e-10;  // keeps the system definite, since scale can move between modes for free
    static constexpr double most = 1e2;     // the step is then a short one down the gradient
    static constexpr double most_inner = 1e4;
    static constexpr double fall = 3;  // slower than the rise, as Nielsen (1999) advises
    static constexpr double rise = 6;
    static constexpr double mild_rise = 2;
    static constexpr double steep_rise = 10;
    static constexpr double fewest_inner_steps = 0.5;  // two successes on the real data bring the core back

    Field damping_{"damping", first};
    Field inner_damping_{"inner_damping", first};
    Field inner_steps_{"inner_steps", fewest_first_steps};
};

}  // namespace ndtorch
