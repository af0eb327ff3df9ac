// Block coordinate descent: one factor at a time. _solvers/hals.py states ND-HALS, and _solvers/pg.py projected Newton.
#pragma once

#include "solvers/objective.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

struct StepOptions {
    double length = 1;
    double momentum = 0;
    bool in_float32 = false;
    bool uses_majorizer = false;
    bool uses_kronecker = false;
    std::optional<Index> sweeps = std::nullopt;  // in place of each mode's own number

    static StepOptions of(const Plan& plan) {
        return {plan.length, plan.extrapolation, plan.contracts_in_float32.is_set(), plan.uses_majorizer.is_set(),
                plan.uses_kronecker.is_set()};
    }

    static StepOptions exact_with_sweeps(Index count) {
        StepOptions options;
        options.sweeps = count;
        return options;
    }
};

// Where the loss may be infinite at zero, these keep entries away from it. _solvers/pg.py has the reasons.
constexpr double least_share_after_a_step = 0.1;
constexpr double least_share_after_extrapolation = 0.5;
constexpr double negligible_share_of_a_row = 1e-6;

class BlockDescent {
  public:
    BlockDescent(const Problem& problem, Objective& objective)
        : problem_(problem),
          objective_(objective),
          free_(free_modes_of(problem)),
          buffers_(new_factors(sizes_of(problem), problem.rank)),
          spaces_(problem.modes.size()) {
        const Index split = std::min(problem.split, free_.back());
        for (const Index mode : free_) {
            (mode < split ? leading_ : trailing_).push_back(mode);
        }
    }

    // ND-HALS with extrapolation, for least squares. Returns the objective's change. `solved` begins as `factors`.
    double hals(Factors& factors, const Factors& previous, Factors& solved, const StepOptions& options) {
        double change = 0;
        const auto extrapolated = [&](Index mode, Move move) {
            move.previous = &previous[mode].values();
            move.momentum_after = options.momentum;
            return move;
        };
        for (const Index mode : leading_) {
            Move move = solving(mode, options);
            move.solved = &solved[mode].edit();
            change += make(factors, mode, mode == leading_.back() ? extrapolated(mode, move) : move, options);
            if (problem_.is_single) {
                round_to_single(*move.solved);
            }
        }
        for (const Index mode : free_) {
            const bool is_extrapolated_elsewhere =
                mode == trailing_[0] || (!leading_.empty() && mode == leading_.back());
            if (!is_extrapolated_elsewhere) {
                Move move = extrapolated(mode, solving(mode, options));
                move.sweeps = 0;
                change += make(factors, mode, move, options);
            }
        }
        for (const Index mode : trailing_) {
            Move move = solving(mode, options);
            move.previous = &previous[mode].values();
            move.momentum_before = mode == trailing_[0] ? options.momentum : 0.0;
            change += make(factors, mode, move, options);
        }
        return change;
    }

    // For least squares: move to `target` mode by mode, and then perhaps make a Gauss-Seidel pass. Returns the change.
    double move_to(Factors& factors, const Factors& target, bool polishes, const StepOptions& options) {
        double change = 0;
        for (const Index mode : free_) {
            const Quadratic& model = objective_.quadratic(factors, {mode, Output::hessian, options.in_float32});
            Sweeper& sweeper = spaces_[mode].sweeper;
            change +=
                sweeper.update(problem_.modes[mode].cone, model, {}, factors[mode].values(), target[mode].values());
            factors[mode] = target[mode];
        }
        for (const Index mode : polishes ? trailing_first() : std::vector<Index>{}) {
            change += make(factors, mode, solving(mode, options), options);
        }
        return change;
    }

    std::vector<Index> trailing_first() const {
        std::vector<Index> modes = trailing_;
        modes.insert(modes.end(), leading_.begin(), leading_.end());
        return modes;
    }

    // Extrapolate every free factor by its momentum, to a feasible point.
    void extrapolate(Factors& factors, const Factors& previous, double momentum) {
        const double least_share = problem_.avoids_zero ? least_share_after_extrapolation : 0.0;
        for (const Index mode : free_) {
            const Cone& cone = problem_.modes[mode].cone;
            const View<double>& factor = factors[mode].edit();
            Space& space = spaces_[mode];
            space.ones.reshape(1, cone.size);
            space.ones.fill(1);
            for (Index r = 0; r < factor.rows && momentum > 0; ++r) {
                for (Index i = 0; i < cone.size; i += lanes<double>) {
                    const Wide value = load(factor[r] + i);
                    const Wide ahead = value + momentum * (value - load(previous[mode].values()[r] + i));
                    store(factor[r] + i, cone.is_signed ? ahead : at_least(ahead, least_share * value));
                }
                if (!cone.is_separable()) {
                    onto_cone(cone, r, {factor[r], space.ones[0], nullptr, !cone.is_signed}, space.scratch);
                }
            }
            if (problem_.is_single) {
                round_to_single(factor);
            }
        }
    }

    void update_each_mode(Factors& factors, const StepOptions& options) {
        for (const Index mode : free_) {
            Move move = solving(mode, options);
            move.needs_change = false;
            if (problem_.avoids_zero) {
                move.lower = &lower_bound(factors[mode].values(), options.uses_majorizer, spaces_[mode].lower);
            }
            if (options.uses_kronecker) {
                apply(factors, mode, objective_.kronecker_model(factors, mode), move);
                continue;
            }
            if (!options.uses_majorizer &&
                objective_.update_rows(factors, mode, move, options.in_float32, mode == free_.back(), buffers_[mode])) {
                std::swap(factors[mode], buffers_[mode]);
                continue;
            }
            Quadratic& model = objective_.quadratic(factors, {mode, Output::hessian, options.in_float32});
            if (options.uses_majorizer && model.per_row) {
                majorize_by_diagonal(model, factors[mode].values(), problem_.modes[mode].cone.is_signed);
            }
            apply(factors, mode, model, move);
        }
    }

  private:
    struct Space {
        Sweeper sweeper;
        Matrix<double> lower;
        Matrix<double> ones;
        Scratch scratch;
    };

    Move solving(Index mode, const StepOptions& options) const {
        Move move;
        move.sweeps = options.sweeps.value_or(problem_.modes[mode].sweeps);
        move.step = options.length;
        move.is_single = problem_.is_single;
        return move;
    }

    double make(Factors& factors, Index mode, const Move& move, const StepOptions& options) {
        return apply(factors, mode, objective_.quadratic(factors, {mode, Output::hessian, options.in_float32}), move);
    }

    double apply(Factors& factors, Index mode, const Quadratic& model, const Move& move) {
        const Cone& cone = problem_.modes[mode].cone;
        const double change =
            spaces_[mode].sweeper.update(cone, model, move, factors[mode].values(), buffers_[mode].edit());
        std::swap(factors[mode], buffers_[mode]);
        return change;
    }

    const View<double>& lower_bound(const View<double>& factor, bool keeps_all, Matrix<double>& lower) const {
        const double least_entry = problem_.is_single ? 1e-15 : 1e-50;  // whose square is still in range
        lower.reshape(factor.rows, factor.columns);
        for (Index i = 0; i < factor.columns; i += lanes<double>) {
            Wide greatest(0);
            for (Index r = 0; r < factor.rows && !keeps_all; ++r) {
                greatest = xsimd::max(greatest, load(factor[r] + i));
            }
            const Wide negligible = xsimd::max(negligible_share_of_a_row * greatest, Wide(least_entry));
            for (Index r = 0; r < factor.rows; ++r) {
                const Wide value = load(factor[r] + i);
                store(lower[r] + i, xsimd::select(value > negligible, least_share_after_a_step * value, Wide(0)));
            }
        }
        return lower;
    }

    static void majorize_by_diagonal(Quadratic& model, const View<double>& factor, bool is_signed) {
        constexpr double least_size = 1e-12;
        const Index rank = factor.rows;
        Matrix<double> diagonal(rank, factor.columns);
        for (Index i = 0; i < factor.columns; ++i) {
            const auto size = [&](Index r) { return is_signed ? 1.0 : std::max(factor[r][i], least_size); };
            for (Index r = 0; r < rank; ++r) {
                double bound = is_signed ? 0.0 : std::max(model.gradient[r][i], 0.0);
                for (Index s = 0; s < rank; ++s) {
                    bound += std::abs(model.curvature[packed_index(rank, r, s)][i]) * size(s);
                }
                diagonal[r][i] = bound / size(r);
            }
        }
        model.curvature.fill(0);
        model.curvature.some_rows(0, rank).copy_from<double>(diagonal);
    }

    const Problem& problem_;
    Objective& objective_;
    std::vector<Index> free_;
    std::vector<Index> leading_;   // the free modes before the split
    std::vector<Index> trailing_;  // never empty
    Factors buffers_;
    std::vector<Space> spaces_;
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
