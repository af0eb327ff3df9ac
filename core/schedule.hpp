// Which restarts take joint steps, and which block descent. Each decides by its own progress per unit of counted work,
// and never by a clock, so that a seed repeats a fit.
//
// One rule reigns for a spell. Then the other gets a short trial, and takes over if it gains faster than the first did
// at the end of its spell. Each trial that fails doubles the next spell, so trials cost a shrinking share of the work.
#pragma once

#include "views.hpp"

namespace ndtorch {

// The work of one iteration, in the units of `_solvers/costs.py`.
struct Work {
    double block;       // of block descent
    double joint;       // with joint steps, apart from those steps
    double joint_step;  // one of them
    Index warm_up;      // iterations of block descent, with which every restart begins
};

// Python keeps it as a row of numbers, which are zero at the start.
class Schedule {
  public:
    // Take note of what the last iteration reached, and decide on the next. Returns whether that takes joint steps.
    bool review(const Work& work, double objective, Index n_iter);

    // After an iteration that took this many joint steps.
    void charge(const Work& work, Index steps) {
        unreviewed_work_ = steps > 0 ? work.joint + static_cast<double>(steps) * work.joint_step : work.block;
    }

    // Whether the coming iteration is the first of its spell.
    bool is_fresh() const { return iterations_ == 0; }

  private:
    void begin_spell(bool is_joint, bool is_trial, double allowance);

    double is_joint_;
    double is_trial_;
    double iterations_;  // of this spell
    double spent_;
    double allowance_;    // of work, for a spell that is no trial
    double recent_gain_;  // sums in which older iterations count for less
    double recent_work_;
    double rival_rate_;  // the gain per work that a trial must beat
    double failed_trials_;
    double last_objective_;
    double unreviewed_work_;
};

constexpr Index schedule_length = sizeof(Schedule) / sizeof(double);

}  // namespace ndtorch
