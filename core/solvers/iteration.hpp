// Whole iterations of one restart, in the compiled loop. ndtorch/_solvers/iteration.py does the same for a batch.
//
// control/control.hpp makes every decision. This file only carries them out. A thread keeps one `Iteration`, and gives
// it one restart after another.
#pragma once

#include "solvers/levenberg_marquardt.hpp"
#include "solvers/variational_em.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

class Iteration {
  public:
    Iteration(const Problem& problem, Source& source, const Tucker* tucker, WeightTensor* weights)
        : problem_(problem),
          policy_(problem.policy),
          tucker_(tucker),
          free_(free_modes_of(problem)),
          cells_(source.cells()),
          gaps_(source.gaps()),
          objective_(problem, {cells_.get(), gaps_.get(), source.shares_gram(), source.absent_are_zeros(),
                               source.is_quadratic()}),
          descent_(problem, objective_),
          factors_(new_factors(sizes_of(problem), problem.rank)),
          previous_(factors_),
          candidate_(factors_),
          next_previous_(factors_),
          multipliers_(policy_.work ? factors_ : Factors{}),
          scales_(free_.size() * problem.rank) {
        if (problem.pooling) {
            em_.emplace(problem, *problem.pooling, objective_, *weights);
        }
    }

    // Each iteration's change in loss goes to `changes`.
    void advance(const StateBatch& state, Index restart, Index iterations, double* changes) {
        state_ = &state;
        restart_ = restart;
        Control control = state.controls[restart];  // a copy, so that threads share no cache line
        read_factors(state.factors.modes, restart, factors_);
        read_factors(state.previous, restart, previous_);
        read_factors(state.multipliers, restart, multipliers_);
        for (Index done = 0; done < iterations && control.can_go_on(policy_); ++done) {
            changes[done] = iterate(control);
        }
        state.controls[restart] = control;
        write_factors(factors_, state.factors.modes, restart);
        write_factors(previous_, state.previous, restart);
        write_factors(multipliers_, state.multipliers, restart);
    }

  private:
    // Returns the change in the loss.
    double iterate(Control& control) {
        objective_.begin(state_->ids[restart_]);
        const StepOptions options = StepOptions::of(control.plan(policy_));
        copy_factors(factors_, candidate_);
        copy_factors(factors_, next_previous_);
        const bool is_pooled = em_ && state_->pool;
        const double change =
            is_pooled ? iterate_pooled(*em_, *state_->pool, control, options) : descend(control, options);
        if (control.is_time_to_rebalance(policy_)) {
            rebalance(control);
        }
        if (control.has_drifted(policy_)) {
            control.correct(policy_, objective_.value(factors_));
        }
        return change;
    }

    double descend(Control& control, const StepOptions& options) {
        const Plan& plan = control.planned();
        const double change = plan.is_lm.is_set() ? levenberg_marquardt(control, options) : block_descent(options);
        Evaluation found{change, 0};
        if (!policy_.sums_changes) {
            const bool in_float32 = options.in_float32 && policy_.has_float32_objective;
            found.current = plan.needs_current_objective.is_set() ? objective_.value(factors_, in_float32) : 0.0;
            found.candidate = objective_.value(candidate_, in_float32);
        }
        const Verdict verdict = control.judge(policy_, found);
        std::swap(previous_, next_previous_);
        if (!verdict.is_accepted) {
            return 0;
        }
        std::swap(factors_, candidate_);
        return verdict.change + (objective_.penalty(candidate_) - objective_.penalty(factors_));
    }

    // The update rules make the candidate. Each returns the objective's change, if the policy sums those.

    double block_descent(const StepOptions& options) {
        if (policy_.sums_changes) {
            return descent_.hals(candidate_, previous_, next_previous_, options);
        }
        descent_.extrapolate(candidate_, previous_, options.momentum);
        descent_.update_each_mode(candidate_, options);
        return 0;
    }

    double levenberg_marquardt(Control& control, const StepOptions& options) {
        if (!lm_) {
            lm_.emplace(problem_, tucker_);
        }
        const Output output = problem_.is_least_squares ? Output::hessian : Output::diagonal;
        for (const Index mode : descent_.trailing_first()) {
            const Quadratic& model = objective_.quadratic(factors_, {mode, output, options.in_float32});
            lm_->gradients[mode].edit().copy_from(model.gradient);
            if (!problem_.is_least_squares) {
                lm_->take_diagonal(mode, model.curvature);
            }
        }
        Factors& stepped = next_previous_;
        lm_->take_steps(stepped, multipliers_, control);
        double change = 0;
        if (policy_.sums_changes) {
            change = descent_.move_to(candidate_, stepped, !control.planned().is_on_tucker_core.is_set(), options);
        } else {
            copy_factors(stepped, candidate_);
            descent_.update_each_mode(candidate_, options);
        }
        copy_factors(candidate_, next_previous_);  // so that block descent does not extrapolate along this step
        return change;
    }

    double iterate_pooled(VariationalEm& em, const PoolBatch& pool, Control& control, const StepOptions& options) {
        descent_.extrapolate(candidate_, previous_, options.momentum);
        if (!control.judge(policy_, {em.take(candidate_, pool, restart_, options.momentum), 0}).is_accepted) {
            return 0;
        }
        std::swap(previous_, factors_);
        std::swap(factors_, candidate_);
        return em.keep(pool, restart_);
    }

    void rebalance(Control& control) {
        const ColumnTable table{scales_.data(), length(free_), problem_.rank};
        for (Index position = 0; position < table.modes; ++position) {
            for (Index r = 0; r < table.rank; ++r) {
                table.at(position, r) = peak_of(factors_[free_[position]].values(), r);
            }
        }
        control.rebalance(policy_, table);
        for (Index position = 0; position < table.modes; ++position) {
            for (Index r = 0; r < table.rank; ++r) {
                if (table.at(position, r) == 0) {
                    reinitialize(position, r, control.iterations() / Reinitialization::period);
                } else if (table.at(position, r) != 1) {
                    rescale(free_[position], r, table.at(position, r));
                }
            }
        }
    }

    static double peak_of(const View<double>& factor, Index r) {
        Wide peak(0);
        for (Index i = 0; i < factor.columns; i += lanes<double>) {
            peak = xsimd::max(peak, xsimd::abs(load(factor[r] + i)));
        }
        return xsimd::reduce_max(peak);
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

    // The first free mode gets zeros. The others get random columns, which `turn` varies.
    void reinitialize(Index position, Index r, Index turn) {
        const Index mode = free_[position];
        const Index rank = problem_.rank;
        const Index shift = problem_.modes[mode].cone.rays.empty() ? turn * position % rank : 0;
        for (Factors* factors : {&factors_, &previous_}) {
            const View<double> row = (*factors)[mode].edit().some_rows(r, 1);
            const Index source = restart_ * rank + (r + rank - shift) % rank;
            position == 0 ? row.fill(0) : row.read(state_->random_columns[mode], source);
        }
        if (!multipliers_.empty()) {
            multipliers_[mode].edit().some_rows(r, 1).fill(0);
        }
    }

    const Problem& problem_;
    const Policy& policy_;
    const Tucker* tucker_;
    std::vector<Index> free_;
    std::unique_ptr<Operand> cells_;
    std::unique_ptr<Operand> gaps_;
    Objective objective_;
    BlockDescent descent_;
    std::optional<LevenbergMarquardt> lm_;
    std::optional<VariationalEm> em_;
    const StateBatch* state_ = nullptr;
    Index restart_ = 0;
    Factors factors_;
    Factors previous_;  // the point to extrapolate from
    Factors candidate_;
    Factors next_previous_;
    Factors multipliers_;
    std::vector<double> scales_;
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
