// Exchanging a redundant component for a new one, to leave a poor optimum or a plateau. _engine/exchange.py does that.
//
// A restart asks for an exchange when it has nearly converged, so that it does not polish a point that it will leave,
// and now and then while it crawls. Its own point is then put in reserve, and the changed one goes on trial. The trial
// is won as soon as its objective f is below the goal
//
//     f0 - max(margin, 10 tol) |f0| - 10 floor,       where f0 is the reserve's objective.
//
// It is lost once its recent gains, kept up for all the iterations that it has left, would not get there. A restart
// that has given up at one point asks again only from a clearly lower one.
#pragma once

#include "control/stopping.hpp"

namespace ndtorch {

class Exchange {
  public:
    static constexpr Index period = 200;  // iterations; most restarts end within the first

    bool is_open() const { return losses_ < infinity && !is_on_trial(); }
    bool has_given_up_near(double objective) const { return objective >= asks_below_; }
    bool has_nearly_converged() const { return slow_steps_ >= patience; }
    bool is_on_trial() const { return is_on_trial_.is_set(); }
    bool is_decided() const { return is_decided_.is_set(); }
    bool is_won_at(double objective) const { return objective < goal_; }
    Index began() const { return began_.count(); }

    static double goal_from(const Tolerance& tolerance, double objective) {
        const double share = std::max(margin, stalls_to_beat * tolerance.relative);
        return objective - share * std::abs(objective) - stalls_to_beat * tolerance.floor;
    }

    void record_accepted_step(double gain, double objective) {
        slow_steps_ = gain < slow_gain * std::abs(objective) ? slow_steps_ + 1 : 0.0;
    }

    void give_up_at(double objective) { asks_below_ = objective - fall_to_a_new_point * std::abs(objective); }

    struct Trial {
        double goal;
        double objective;
        Index iteration;
        Index most_iterations;
    };

    void begin(const Trial& trial) {
        is_on_trial_ = 1;
        goal_ = trial.goal;
        last_objective_ = trial.objective;
        began_ = static_cast<double>(trial.iteration);
        iterations_left_ = static_cast<double>(trial.most_iterations);
    }

    void record(double objective, Index iteration) {
        const double gain = std::isfinite(static_cast<double>(last_objective_)) ? last_objective_ - objective : 0.0;
        recent_gain_ = std::max(gain, memory * recent_gain_);
        last_objective_ = objective;
        iterations_left_ += -1;
        const bool is_in_reach = objective - goal_ < recent_gain_ * iterations_left_;
        is_decided_.set(is_won_at(objective) || (!is_in_reach && iteration - began() >= fewest_iterations));
    }

    void win() { is_on_trial_ = is_decided_ = 0; }

    // Called on the reserve, as it takes over again.
    void lose(bool was_near_the_end) { losses_ += was_near_the_end ? 1 : 0; }

  private:
    static constexpr double margin = 2e-4;        // two runs into one optimum end closer together than this
    static constexpr double stalls_to_beat = 10;  // more than a converged restart might still have gained
    static constexpr double memory = 0.5;         // so that one rejected step does not lose a trial
    static constexpr Index fewest_iterations = 2;
    static constexpr double slow_gain = 3e-5;  // of the objective; at a usual rate, less than the margin is then left
    static constexpr double patience = 2;      // slow steps in a row
    static constexpr double fall_to_a_new_point = 5 * margin;

    Field slow_steps_{"slow_steps", 0};
    Field asks_below_{"asks_for_trial_below", infinity};
    Field losses_{"lost_trials", 0};  // infinite for a restart that is to make none
    Field is_on_trial_{"is_on_trial", 0};
    Field is_decided_{"trial_is_decided", 0};
    Field goal_{"trial_goal", 0};
    Field began_{"trial_began", 0};  // the iteration; a trial that was won keeps it
    Field iterations_left_{"trial_iterations_left", 0};
    Field recent_gain_{"trial_recent_gain", 0};
    Field last_objective_{"trial_last_objective", 0};
};

}  // namespace ndtorch
