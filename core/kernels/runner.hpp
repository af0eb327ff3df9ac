// Whole iterations of one restart. A thread keeps one runner, and gives it one restart after another.
//
// It follows the solvers in Python to rounding, with one addition. Far from the end, an iteration may be rough: its
// gradient is in float32, its steps are over-relaxed, and its curvature may be approximate. So may its objective be,
// by far less than the tolerance. A restart's last iteration is never rough.
#pragma once

#include "pooling.hpp"
#include "proposer.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

class Runner {
  public:
    Runner(const Problem& problem, Source& source, const Core* core, WeightTensor* weights)
        : problem_(problem),
          core_(core),
          free_(free_modes_of(problem)),
          cells_(source.cells()),
          gaps_(source.gaps()),
          objective_(problem, {cells_.get(), gaps_.get(), source.shares_gram(), source.absent_are_zeros(),
                               source.is_quadratic()}),
          descent_(problem, objective_),
          factors_(new_factors(sizes_of(problem), problem.rank)),
          previous_(factors_),
          trial_(factors_),
          solved_(factors_),
          multipliers_(problem.work ? factors_ : Factors{}) {
        if (problem.pooling) {
            pooled_.emplace(problem, *problem.pooling, objective_, *weights);
        }
        is_quadratic_ = source.is_quadratic();
        has_rough_value_ = problem.may_be_rough && source.has_rough_value();
        const auto is_penalised = [](const Mode& mode) { return mode.l1 != 0 || mode.l2 != 0; };
        has_penalty_ = std::any_of(problem.modes.begin(), problem.modes.end(), is_penalised);
    }

    // Each iteration's change in loss goes to `changes`.
    void advance(const StateBatch& state, Index restart, Index iterations, double* changes) {
        state_ = &state;
        restart_ = restart;
        own_ = Standing::of(state, restart);
        read_factors(state.factors.modes, restart, factors_);
        read_factors(state.previous, restart, previous_);
        if (state.joint) {
            read_factors(state.joint->multipliers, restart, multipliers_);
        }
        for (Index done = 0; done < iterations && !own_.has_ended(problem_.tolerance); ++done) {
            changes[done] = pooled_ && state.pool ? iterate_pooled(*pooled_, *state.pool) : iterate();
        }
        own_.write(state, restart);
        write_factors(factors_, state.factors.modes, restart);
        write_factors(previous_, state.previous, restart);
        if (state.joint) {
            write_factors(multipliers_, state.joint->multipliers, restart);
        }
    }

  private:
    static constexpr Index block_patience = 5;
    static constexpr Index core_patience = 2;
    static constexpr Index most_doubts = 6;

    Pace next_pace() const {
        const bool is_on_trust = own_.doubts % 2 == 0 && own_.doubts < most_doubts && own_.stalls + 1 < block_patience;
        Pace pace{own_.step, own_.momentum, is_on_trust && own_.step == 1 && affords_rough(problem_, own_.objective)};
        pace.is_by_products = pace.is_rough && !problem_.modes[0].row_weights.empty() && trusts_products();
        return pace;
    }

    // Under other losses than the Gaussian, the cells' curvature may be far from a product, and steps by that are
    // then short. So the true curvature takes turns with it, and takes over before `max_iter` can become the limit.
    bool trusts_products() const {
        constexpr Index period = 8;
        constexpr Index last_iteration = 300;
        return is_quadratic_ ||
               (own_.doubts == 0 && own_.n_iter % period != period - 1 && own_.n_iter < last_iteration);
    }

    double iterate() {
        objective_.begin(state_->ids[restart_]);
        const Pace pace = next_pace();
        copy_factors(factors_, trial_);
        copy_factors(factors_, solved_);
        const JointBatch* joint = state_->joint ? &*state_->joint : nullptr;
        const bool is_joint = joint != nullptr && takes_joint_steps(*joint);
        const Trial trial = is_joint ? step_jointly(*joint, pace) : step_by_blocks(pace);
        double change = trial.is_better() ? trial.change : 0.0;
        if (trial.is_better()) {
            change += has_penalty_ ? objective_.penalty(factors_) - objective_.penalty(trial_) : 0.0;
            std::swap(factors_, trial_);
        }
        std::swap(previous_, solved_);
        judge(trial, problem_.tolerance, own_);
        if (!is_joint) {
            weigh_doubts(pace, trial.is_better());
        }
        if (own_.n_iter % upkeep_period == 0 && !own_.has_ended(problem_.tolerance)) {
            revive_and_balance();
            if (problem_.sums_changes) {
                audit(objective_, factors_, problem_.tolerance, own_);
            }
        }
        return change;
    }

    double iterate_pooled(PooledStep& step, const PoolBatch& pool) {
        objective_.begin(state_->ids[restart_]);
        copy_factors(factors_, trial_);
        descent_.extrapolate(trial_, previous_, own_.momentum);
        const double objective = step.take(trial_, pool, restart_, own_.momentum);
        const double change = own_.n_iter > 0 ? objective - own_.objective : -objective;
        const bool is_rounding = own_.momentum == 0 && change > 0 && change < 1e-3 * objective;
        const Trial trial{is_rounding ? 0.0 : change, objective, block_patience};
        judge(trial, problem_.tolerance, own_);
        if (!trial.is_better()) {
            return 0;
        }
        std::swap(previous_, factors_);
        std::swap(factors_, trial_);
        return step.keep(pool, restart_);
    }

    // A rough step that fails with no momentum is tried again exactly, and meanwhile the count is odd. If the exact
    // one succeeds, the doubt stays. After three, the restart is exact for good.
    void weigh_doubts(const Pace& pace, bool accepted) {
        if (own_.doubts % 2 == 1) {
            own_.doubts += accepted ? 1 : -1;
        } else if (pace.is_rough && !accepted && pace.momentum == 0) {
            own_.doubts += 1;
            own_.step = pace.step;
        }
    }

    // Two objectives are compared only if both are rough or both exact. `measured` is the last exact one.
    Trial measured(const Pace& pace) {
        const bool is_rough = pace.is_rough && has_rough_value_;
        const bool was_rough = own_.objective != own_.measured;
        if (has_rough_value_ && is_rough != was_rough) {
            own_.objective = objective_.value(factors_, is_rough);
        }
        const double objective = objective_.value(trial_, is_rough);
        if (has_rough_value_ && !is_rough) {
            own_.measured = objective <= own_.objective ? objective : own_.objective;
        }
        return {objective - own_.objective, objective, block_patience};
    }

    Trial step_by_blocks(const Pace& pace) {
        if (problem_.is_least_squares) {
            const double change = descent_.hals(trial_, previous_, solved_, pace);
            return {change, own_.objective + change, block_patience};
        }
        descent_.extrapolate(trial_, previous_, pace.momentum);
        descent_.update_each_mode(trial_, pace);
        return measured(pace);
    }

    bool takes_joint_steps(const JointBatch& joint) const {
        Schedule& schedule = schedule_of(joint, restart_);
        const Work work = problem_.work.value_or(Work{});
        const bool is_joint = schedule.review(work, own_.objective, own_.n_iter) && own_.step > 0.1;
        schedule.charge(work, 0);
        return is_joint;
    }

    Trial step_jointly(const JointBatch& joint, const Pace& pace) {
        if (!proposer_) {
            proposer_.emplace(problem_, core_);
        }
        double& damping = joint.damping[restart_];
        double& inner_steps = joint.inner_steps[restart_];
        const bool descends = core_ != nullptr && inner_steps >= 2;
        Pace own_pace = pace;
        own_pace.momentum = 0;
        own_pace.is_rough = pace.is_rough && !descends;
        const Output output = problem_.is_least_squares ? Output::pairs : Output::diagonal;
        for (const Index mode : descent_.trailing_first()) {
            const Quadratic& model = objective_.quadratic(factors_, {mode, output, own_pace.is_rough});
            proposer_->gradients[mode].edit().copy_from(model.gradient);
            if (!problem_.is_least_squares) {
                proposer_->take_diagonal(mode, model.curvature);
            }
        }
        double proposed_damping = damping;
        const JointState start{multipliers_, proposed_damping, inner_steps, schedule_of(joint, restart_)};
        proposer_->propose(solved_, start, own_.objective, own_.stalls == 0 && own_.step == 1);
        Trial trial{};
        if (problem_.is_least_squares) {
            const double change = descent_.walk_to(trial_, solved_, !descends, own_pace);
            trial = {change, own_.objective + change, descends ? core_patience : block_patience};
        } else {
            copy_factors(solved_, trial_);
            descent_.update_each_mode(trial_, own_pace);
            trial = measured(own_pace);
        }
        copy_factors(trial_, solved_);  // block descent then has nothing to push away from
        const double eased = descends ? proposed_damping : damping / 3;
        damping = std::clamp(trial.is_better() ? eased : 6 * damping, least_damping, 1e2);
        inner_steps = std::clamp(trial.is_better() ? 2 * inner_steps : inner_steps / 4, 0.5, 32.0);
        trial.is_joint = true;
        return trial;
    }

    void revive_and_balance() {
        constexpr Index most_revivals = 10;
        bool has_revived = false;
        for (Index r = 0; r < problem_.rank && !has_penalty_ && free_.size() > 1; ++r) {
            const Repair repair = repair_of(factors_, free_, r);
            const bool revives = repair.is_dead && own_.revivals < most_revivals;
            for (Index position = 0; position < length(free_); ++position) {
                if (revives) {
                    revive(position, r);
                } else if (!repair.scales.empty()) {
                    rescale(free_[position], r, repair.scales[position]);
                }
            }
            has_revived |= revives;
        }
        own_.stalls = has_revived ? 0 : own_.stalls;
        own_.revivals += has_revived ? 1 : 0;
    }

    void rescale(Index mode, Index r, double scale) {
        const auto times = [&](Factors& factors, double by) {
            const View<double> row = factors[mode].edit().some_rows(r, 1);
            combine<double>(row, by, row, 0, row);
        };
        times(factors_, scale);
        times(previous_, scale);
        if (!multipliers_.empty()) {
            times(multipliers_, 1 / scale);
        }
    }

    // The first free mode gets zeros, and the others get spare columns.
    void revive(Index position, Index r) {
        const Index mode = free_[position];
        const Cone& cone = problem_.modes[mode].cone;
        const Index rank = problem_.rank;
        const Index shift = cone.rays.empty() ? own_.n_iter / upkeep_period * position % rank : 0;
        for (Factors* factors : {&factors_, &previous_}) {
            const View<double> row = (*factors)[mode].edit().some_rows(r, 1);
            position == 0 ? row.fill(0) : row.read(state_->spare[mode], restart_ * rank + (r + rank - shift) % rank);
        }
        if (!multipliers_.empty()) {
            multipliers_[mode].edit().some_rows(r, 1).fill(0);
        }
    }

    const Problem& problem_;
    const Core* core_;
    std::vector<Index> free_;
    std::unique_ptr<Operand> cells_;
    std::unique_ptr<Operand> gaps_;
    Objective objective_;
    BlockDescent descent_;
    std::optional<Proposer> proposer_;
    std::optional<PooledStep> pooled_;
    bool is_quadratic_ = false;
    bool has_penalty_ = false;
    bool has_rough_value_ = false;
    const StateBatch* state_ = nullptr;
    Index restart_ = 0;
    Standing own_{};
    Factors factors_;
    Factors previous_;
    Factors trial_;
    Factors solved_;  // what `previous_` becomes
    Factors multipliers_;
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
