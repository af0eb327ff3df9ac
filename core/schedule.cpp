#include "schedule.hpp"

#include <cmath>

namespace ndtorch {
namespace {

constexpr double memory = 0.6;          // what an iteration's gain and work count for, one iteration later
constexpr double block_trial = 5;       // iterations; momentum needs a few
constexpr double joint_trial = 3;       // steps, at least
constexpr double joint_iterations = 8;  // at least, in a spell; each may be worth many of block descent
constexpr double spell_per_trial = 3;   // in work, before any trial has failed
// A joint step that fails cuts its spell short, by so many iterations and by half its own work. Two end a trial.
constexpr double iterations_per_failure = 3;
// A joint trial that gains this share of the objective has won. Block descent's early rate, its rival, would not last.
constexpr double decisive_gain = 0.2;

}  // namespace

void Schedule::begin_spell(bool is_joint, bool is_trial, double allowance) {
    is_joint_ = is_joint ? 1 : 0;
    is_trial_ = is_trial ? 1 : 0;
    allowance_ = allowance;
    iterations_ = spent_ = recent_gain_ = recent_work_ = 0;
}

bool Schedule::review(const Work& work, double objective, Index n_iter) {
    const double joint_trial_work = joint_trial * (work.joint + work.joint_step);
    if (unreviewed_work_ == 0) {
        begin_spell(false, false, 0);
    } else {
        recent_gain_ = memory * recent_gain_ + std::max(last_objective_ - objective, 0.0);
        recent_work_ = memory * recent_work_ + unreviewed_work_;
        spent_ += unreviewed_work_;
        iterations_ += 1;
        if (is_joint_ != 0 && objective >= last_objective_) {
            iterations_ += iterations_per_failure;
            allowance_ -= unreviewed_work_ / 2;
        }
    }
    last_objective_ = objective;
    if (n_iter < work.warm_up) {
        return false;
    }
    const bool is_joint = is_joint_ != 0;
    const bool is_too_short = iterations_ < (is_trial_ == 0 && is_joint ? joint_iterations : 1);
    if (is_too_short || spent_ < allowance_ * (1 - 1e-6)) {
        return is_joint;
    }
    const double rate = recent_gain_ / recent_work_;
    const double other_trial_work = is_joint ? block_trial * work.block : joint_trial_work;
    if (is_trial_ == 0) {
        rival_rate_ = rate;
        begin_spell(!is_joint, true, other_trial_work);
    } else if (rate > rival_rate_ || (is_joint && recent_gain_ > decisive_gain * std::abs(objective))) {
        is_trial_ = failed_trials_ = 0;
        allowance_ = spent_ + spell_per_trial * other_trial_work;
    } else {
        failed_trials_ += 1;
        begin_spell(!is_joint, false, spell_per_trial * std::exp2(failed_trials_ - 1) * spent_);
    }
    return is_joint_ != 0;
}

}  // namespace ndtorch
