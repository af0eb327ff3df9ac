// The kind of step: block descent, or Levenberg-Marquardt. Each restart decides by its own gain per unit of counted
// work, and never by a clock, so that a seed repeats a fit.
//
// One kind is used for a phase. Then the other gets a short trial, and takes over if it gains faster than the first did
// at the end of its phase. Each trial that fails doubles the next phase, so trials cost a shrinking share of the work.
#pragma once

#include <cmath>

#include "control/field.hpp"

namespace ndtorch {

// As `Work` in _backends/interface.py.
struct Work {
    double block_descent;  // of one iteration
    double lm_iteration;   // of one with Levenberg-Marquardt steps, apart from those steps
    double lm_step;
    Index warm_up;  // iterations of block descent, with which every restart begins
};

class Schedule {
  public:
    static constexpr double lm_trial_iterations = 3;

    // Take note of what the last iteration reached. Returns whether the next is to take Levenberg-Marquardt steps.
    bool review(const Work& work, double objective, Index iteration) {
        record(objective);
        const bool is_lm = is_lm_.is_set();
        const bool is_too_short = iterations_ < (is_lm && !is_trial_.is_set() ? least_lm_phase : 1);
        if (iteration < work.warm_up) {
            return false;
        }
        if (is_too_short || spent_ < allowance_ * (1 - rounding)) {
            return is_lm;
        }
        const double rate = recent_gain_ / recent_work_;
        const double other_trial = is_lm ? block_trial_iterations * work.block_descent
                                         : lm_trial_iterations * (work.lm_iteration + work.lm_step);
        if (!is_trial_.is_set()) {
            rival_rate_ = rate;
            begin_phase(!is_lm, true, other_trial);
        } else if (rate > rival_rate_ || (is_lm && recent_gain_ > decisive_gain * std::abs(objective))) {
            is_trial_ = 0;
            failed_trials_ = 0;
            allowance_ = spent_ + phase_per_trial * other_trial;
        } else {
            failed_trials_ += 1;
            begin_phase(!is_lm, false, phase_per_trial * std::exp2(failed_trials_ - 1) * spent_);
        }
        return is_lm_.is_set();
    }

    // For an iteration that took this many Levenberg-Marquardt steps.
    void charge(const Work& work, Index steps) {
        unreviewed_work_ =
            steps > 0 ? work.lm_iteration + static_cast<double>(steps) * work.lm_step : work.block_descent;
    }

    bool is_start_of_phase() const { return iterations_ == 0; }
    bool has_lm_failed() const { return is_lm_.is_set() && is_trial_.is_set() && failed_trials_ > 0; }

  private:
    static constexpr double memory = 0.6;  // what an iteration's gain and work count for, one iteration later
    static constexpr double block_trial_iterations = 5;  // momentum needs a few
    static constexpr double least_lm_phase = 8;          // iterations; each may be worth many of block descent
    static constexpr double phase_per_trial = 3;         // in work, before any trial has failed
    // A failed Levenberg-Marquardt iteration shortens its phase by so many iterations, and by half its own work.
    static constexpr double iterations_per_failure = 3;
    // A trial that gains this share of the objective has won. Block descent's early rate, its rival, would not last.
    static constexpr double decisive_gain = 0.2;
    static constexpr double rounding = 1e-6;  // of a sum of work

    void record(double objective) {
        if (unreviewed_work_ == 0) {
            begin_phase(false, false, 0);
        } else {
            recent_gain_ = memory * recent_gain_ + std::max(last_objective_ - objective, 0.0);
            recent_work_ = memory * recent_work_ + unreviewed_work_;
            spent_ += unreviewed_work_;
            iterations_ += 1;
            if (is_lm_.is_set() && objective >= last_objective_) {
                iterations_ += iterations_per_failure;
                allowance_ += -unreviewed_work_ / 2;
            }
        }
        last_objective_ = objective;
    }

    void begin_phase(bool is_lm, bool is_trial, double allowance) {
        is_lm_.set(is_lm);
        is_trial_.set(is_trial);
        allowance_ = allowance;
        iterations_ = spent_ = recent_gain_ = recent_work_ = 0;
    }

    Field is_lm_{"phase_is_lm", 0};
    Field is_trial_{"phase_is_trial", 0};
    Field iterations_{"phase_iterations", 0};
    Field spent_{"phase_work", 0};
    Field allowance_{"phase_allowance", 0};  // of work
    Field recent_gain_{"recent_gain", 0};    // sums in which older iterations count for less
    Field recent_work_{"recent_work", 0};
    Field rival_rate_{"rival_rate", 0};  // the gain per work that a trial must beat
    Field failed_trials_{"failed_trials", 0};
    Field last_objective_{"last_objective", 0};
    Field unreviewed_work_{"unreviewed_work", 0};
};

}  // namespace ndtorch
