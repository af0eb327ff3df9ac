// Changing one factor at a time: the twin of _solvers/hals.py and _solvers/pg.py, which have the reasons.
#pragma once

#include "objective.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

// As in _solvers/backtracking.py.
constexpr double least_newton_step = 0x1p-12;
constexpr double least_step = 0x1p-28;

inline bool is_cautious(double step) { return step < least_newton_step; }

inline double effective_step(double step) {
    return is_cautious(step) ? std::min(1.0, 4 * step / least_newton_step) : step;
}

// How a restart is moving.
struct Pace {
    double step;
    double momentum;
    bool is_rough;
    std::optional<Index> sweeps = std::nullopt;  // in place of each mode's own number
    bool is_by_products = false;                 // whether the cells' curvature is taken for a product over the modes
};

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
    double hals(Factors& factors, const Factors& previous, Factors& solved, const Pace& pace) {
        double change = 0;
        const auto pushed = [&](Index mode, Move move) {
            move.previous = &previous[mode].values();
            move.momentum_after = pace.momentum;
            return move;
        };
        for (const Index mode : leading_) {
            Move move = solving(mode, pace);
            move.solved = &solved[mode].edit();
            change += make(factors, mode, mode == leading_.back() ? pushed(mode, move) : move, pace);
            if (problem_.is_single) {
                round_to_single(*move.solved);
            }
        }
        for (const Index mode : free_) {
            const bool is_pushed_elsewhere = mode == trailing_[0] || (!leading_.empty() && mode == leading_.back());
            if (!is_pushed_elsewhere) {
                Move move = pushed(mode, solving(mode, pace));
                move.sweeps = 0;
                change += make(factors, mode, move, pace);
            }
        }
        for (const Index mode : trailing_) {
            Move move = solving(mode, pace);
            move.previous = &previous[mode].values();
            move.momentum_before = mode == trailing_[0] ? pace.momentum : 0.0;
            change += make(factors, mode, move, pace);
        }
        return change;
    }

    // For least squares: move to `target` mode by mode, and then perhaps solve for each. Returns the change.
    double walk_to(Factors& factors, const Factors& target, bool polishes, const Pace& pace) {
        double change = 0;
        for (const Index mode : free_) {
            const Quadratic& model = objective_.quadratic(factors, {mode, Output::pairs, pace.is_rough});
            Sweeper& sweeper = spaces_[mode].sweeper;
            change +=
                sweeper.update(problem_.modes[mode].cone, model, {}, factors[mode].values(), target[mode].values());
            factors[mode] = target[mode];
        }
        for (const Index mode : polishes ? trailing_first() : std::vector<Index>{}) {
            change += make(factors, mode, solving(mode, pace), pace);
        }
        return change;
    }

    std::vector<Index> trailing_first() const {
        std::vector<Index> modes = trailing_;
        modes.insert(modes.end(), leading_.begin(), leading_.end());
        return modes;
    }

    // Push every free factor by its momentum, to a feasible point.
    void extrapolate(Factors& factors, const Factors& previous, double momentum) {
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
                    store(factor[r] + i,
                          cone.is_signed ? ahead : at_least(ahead, (problem_.avoids_zero ? 0.5 : 0.0) * value));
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

    void update_each_mode(Factors& factors, const Pace& pace) {
        for (const Index mode : free_) {
            Move move = solving(mode, pace);
            move.needs_change = false;
            if (problem_.avoids_zero) {
                move.lower = &lower_bound(factors[mode].values(), is_cautious(pace.step), spaces_[mode].lower);
            }
            if (pace.is_by_products) {
                apply(factors, mode, objective_.weighted_by_products(factors, mode), move);
                continue;
            }
            if (!is_cautious(pace.step) &&
                objective_.update_rows(factors, mode, move, pace.is_rough, mode == free_.back(), buffers_[mode])) {
                std::swap(factors[mode], buffers_[mode]);
                continue;
            }
            Quadratic& model = objective_.quadratic(factors, {mode, Output::pairs, pace.is_rough});
            if (is_cautious(pace.step) && model.per_row) {
                make_cautious(model, factors[mode].values(), problem_.modes[mode].cone.is_signed);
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

    Move solving(Index mode, const Pace& pace) const {
        constexpr double over_relaxation = 0.2;  // at full momentum; twice as much overshoots too often
        const bool over_relaxes = pace.is_rough && !pace.is_by_products;
        Move move;
        move.sweeps = pace.sweeps.value_or(problem_.modes[mode].sweeps);
        move.step = effective_step(pace.step) * (over_relaxes ? 1 + over_relaxation * pace.momentum : 1.0);
        move.is_single = problem_.is_single;
        return move;
    }

    double make(Factors& factors, Index mode, const Move& move, const Pace& pace) {
        return apply(factors, mode, objective_.quadratic(factors, {mode, Output::pairs, pace.is_rough}), move);
    }

    double apply(Factors& factors, Index mode, const Quadratic& model, const Move& move) {
        const Cone& cone = problem_.modes[mode].cone;
        const double change =
            spaces_[mode].sweeper.update(cone, model, move, factors[mode].values(), buffers_[mode].edit());
        std::swap(factors[mode], buffers_[mode]);
        return change;
    }

    const View<double>& lower_bound(const View<double>& factor, bool keeps_all, Matrix<double>& lower) const {
        lower.reshape(factor.rows, factor.columns);
        for (Index i = 0; i < factor.columns; i += lanes<double>) {
            Wide greatest(0);
            for (Index r = 0; r < factor.rows && !keeps_all; ++r) {
                greatest = xsimd::max(greatest, load(factor[r] + i));
            }
            const Wide negligible = xsimd::max(1e-6 * greatest, Wide(problem_.is_single ? 1e-15 : 1e-50));
            for (Index r = 0; r < factor.rows; ++r) {
                const Wide value = load(factor[r] + i);
                store(lower[r] + i, xsimd::select(value > negligible, 0.1 * value, Wide(0)));
            }
        }
        return lower;
    }

    static void make_cautious(Quadratic& model, const View<double>& factor, bool is_signed) {
        const Index rank = factor.rows;
        Matrix<double> diagonal(rank, factor.columns);
        for (Index i = 0; i < factor.columns; ++i) {
            const auto size = [&](Index r) { return is_signed ? 1.0 : std::max(factor[r][i], 1e-12); };
            for (Index r = 0; r < rank; ++r) {
                double bound = is_signed ? 0.0 : std::max(model.gradient[r][i], 0.0);
                for (Index s = 0; s < rank; ++s) {
                    bound += std::abs(model.curvature[pair_slot(rank, r, s)][i]) * size(s);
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
