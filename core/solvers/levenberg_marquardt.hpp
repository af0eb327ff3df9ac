// The Levenberg-Marquardt part of an iteration: one step, or many on the Tucker core of the data, which read no data.
//
// lm_step.hpp takes a step. For weights, missing cells and other losses than the Gaussian, the gradient is exact, and
// the cells' second derivatives are replaced by a product of one vector per mode, so that the system keeps its form.
// On the core, each step is followed by an iteration of ND-HALS, and is shortened until the core's objective falls.
#pragma once

#include "solvers/block_descent.hpp"
#include "solvers/compressed.hpp"
#include "solvers/lm_step.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

class LevenbergMarquardt {
  public:
    Factors gradients;  // the caller fills in those of the free modes

    LevenbergMarquardt(const Problem& problem, const Tucker* tucker)
        : gradients(new_factors(sizes_of(problem), problem.rank)),
          problem_(problem),
          free_(free_modes_of(problem)),
          stepped_(gradients),
          traces_(problem.modes.size()) {
        if (tucker != nullptr) {
            on_core_ = std::make_unique<OnCore>(*tucker, problem);
        }
    }

    // Unless the problem is least squares, the caller gives the diagonal of each free mode's curvature.
    void take_diagonal(Index mode, const View<double>& diagonal) {
        Matrix<double>& trace = traces_[mode];
        trace.assign(diagonal.some_rows(0, 1));
        for (Index r = 1; r < problem_.rank; ++r) {
            combine<double>(trace, 1, trace, 1, diagonal.some_rows(r, 1));
        }
    }

    // As the control has planned. `multipliers` are those of the constraints, and carry over from step to step.
    void take_steps(Factors& factors, Factors& multipliers, Control& control) {
        in_float32_ = control.planned().solves_lm_in_float32.is_set();
        const StepState state{multipliers, control.damping()};
        if (control.is_start_of_phase()) {
            reset(multipliers);
        }
        if (!problem_.is_least_squares) {
            fit_weights(factors);
        }
        Index steps = 1;
        if (on_core_ && control.planned().is_on_tucker_core.is_set()) {
            // Per step, so that the few which end a descent add up to a stalled iteration.
            const Tolerance& tolerance = problem_.policy.tolerance;
            const double negligible =
                (tolerance.relative * std::abs(control.objective()) + tolerance.floor) / quiet_steps;
            steps = descend(factors, state, negligible);
        } else {
            copy_factors(factors, stepped_);
            step(factors, state);
            take_step(factors);
        }
        for (const Index mode : free_) {
            if (problem_.is_single) {
                round_to_single(factors[mode].edit());
            }
        }
        control.count_lm_steps(steps);
    }

  private:
    static constexpr int quiet_steps = 3;  // in a row with a gain below the tolerance, which end a descent

    struct StepState {
        Factors& multipliers;
        Damping& damping;
    };

    struct OnCore {
        Problem problem;  // in float64 throughout
        TuckerOperand operand;
        Objective objective;
        BlockDescent descent;
        Factors before;
        Factors trial;

        OnCore(const Tucker& tucker, const Problem& given)
            : problem(in_float64(given)),
              operand(tucker, problem),
              objective(problem, {&operand, nullptr, true, false, true}),
              descent(problem, objective),
              before(new_factors(sizes_of(problem), problem.rank)),
              trial(before) {}

        static Problem in_float64(Problem problem) {
            problem.is_single = false;
            return problem;
        }

        // Less a constant.
        double value(const Factors& factors) {
            return objective.value(factors) + objective.half_square_of_model(factors);
        }
    };

    void reset(Factors& multipliers) const {
        for (const Index mode : free_) {
            combine<double>(multipliers[mode].edit(), -1, gradients[mode].values(), 0, gradients[mode].values());
        }
    }

    void mix(Factors& out, double a, const Factors& x, double b, const Factors& y) const {
        for (const Index mode : free_) {
            combine(out[mode].edit(), a, x[mode].values(), b, y[mode].values());
        }
    }

    void step(const Factors& factors, const StepState& state) {
        const StepStart start{factors, gradients, weights_, state.damping.value()};
        const auto take = [&](auto& stepper) {
            if (!stepper) {
                stepper.emplace(problem_);
            }
            stepper->take(start, state.multipliers, stepped_);
        };
        in_float32_ ? take(float32_step_) : take(float64_step_);
    }

    // Where a model of zero may be infinitely bad, no entry falls more than tenfold.
    void take_step(Factors& factors) const {
        for (const Index mode : free_) {
            const View<double>& factor = factors[mode].edit();
            for (Index r = 0; r < factor.rows; ++r) {
                for (Index i = 0; i < factor.columns; i += lanes<double>) {
                    const Wide value = load(stepped_[mode].values()[r] + i);
                    store(factor[r] + i, problem_.avoids_zero
                                             ? at_least(value, least_share_after_a_step * load(factor[r] + i))
                                             : value);
                }
            }
        }
    }

    // One vector per mode, whose product stands in for the cells' curvature. Proportional fitting gives each row of
    // each factor the trace of its true curvature.
    void fit_weights(const Factors& factors) {
        constexpr double least_share = 1e-12;  // of the heaviest row's weight, so that a row with no cells has one
        constexpr double tiny = 1e-30;         // within the range of float32
        weights_.resize(factors.size());
        Matrix<double> squares(length(factors), problem_.rank);  // each column's weighted sum of them
        const auto measure = [&](Index mode) {
            const View<double>& factor = factors[mode].values();
            row_.reshape_dirty(1, factor.columns);
            for (Index r = 0; r < factor.rows; ++r) {
                multiply_elements(row_[0], factor.columns, factor[r], weights_[mode][0]);
                squares[mode][r] = dot(row_[0], factor[r], factor.columns);
            }
        };
        for (Index mode = 0; mode < length(factors); ++mode) {
            weights_[mode].reshape(1, factors[mode].values().columns);
            weights_[mode].fill(1);
            measure(mode);
        }
        Matrix<double> others(1, problem_.rank);
        for (Index turn = 0; turn < 2 * length(free_); ++turn) {
            const Index mode = free_[turn % length(free_)];
            hadamard([&](Index other) { return squares.some_rows(other, 1); }, length(factors), mode, -1, others);
            const double* trace = traces_[mode][0];
            const Index size = weights_[mode].columns;
            const double total = sum_of(others[0], problem_.rank);
            const double least = std::max(least_share * *std::max_element(trace, trace + size) / total, tiny);
            const auto fitted = [=](double x) { return least < infinity ? std::max(least, x / total) : 1.0; };
            std::transform(trace, trace + size, weights_[mode][0], fitted);
            measure(mode);
        }
    }

    // Each step is followed by one iteration of ND-HALS, and shortened until the objective falls. Returns its gain.
    double search(const Factors& factors, double value, double& share) {
        constexpr int trials = 3;
        constexpr double shortening = 0.4;
        double gain = 0;
        share = 1;
        for (int trial = 0; trial < trials; ++trial, share *= shortening) {
            mix(on_core_->trial, share, stepped_, 1 - share, factors);
            on_core_->descent.update_each_mode(on_core_->trial, StepOptions::exact_with_sweeps(2));
            gain = value - on_core_->value(on_core_->trial);
            if (gain > 0) {
                break;
            }
        }
        return gain;
    }

    // ADMM starts each step from a repeat of the last. Along a valley, where it converges slowly, that builds momentum.
    Index descend(Factors& factors, const StepState& state, double tolerance) {
        constexpr double rounding = 1e-15;  // of the core's objective
        OnCore& tucker = *on_core_;
        tucker.operand.match(tucker.objective, factors, gradients);
        for (Factors* copy : {&tucker.before, &tucker.trial, &stepped_}) {
            copy_factors(factors, *copy);
        }
        double value = 0;
        bool has_moved = true;
        Index steps = 0;
        for (int quiet = 0; steps < state.damping.inner_steps() && quiet < quiet_steps; ++steps) {
            if (has_moved) {
                for (const Index mode : free_) {
                    gradients[mode].edit().copy_from(
                        tucker.objective.quadratic(factors, {mode, Output::hessian, false}).gradient);
                }
                value = tucker.value(factors);
            }
            mix(stepped_, 2, factors, -1, tucker.before);
            step(factors, state);
            double share = 1;
            const double gain = search(factors, value, share);
            has_moved = gain > 0 && gain < infinity;
            if (has_moved) {
                std::swap(tucker.before, factors);
                std::swap(factors, tucker.trial);
                state.damping.accept_inner_step(share < 1);
            } else {
                copy_factors(factors, tucker.before);
                reset(state.multipliers);
                state.damping.reject_inner_step();
            }
            if (std::abs(gain) <= std::max(tolerance, rounding * std::abs(value))) {
                ++quiet;
            } else if (has_moved) {
                quiet = 0;
            }
            if (state.damping.is_hopeless()) {
                return steps + 1;
            }
        }
        return steps;
    }

    const Problem& problem_;
    std::vector<Index> free_;
    Factors stepped_;
    std::vector<Matrix<double>> traces_;
    std::vector<Matrix<double>> weights_;
    Matrix<double> row_;
    bool in_float32_ = false;
    std::optional<LmStep<float>> float32_step_;
    std::optional<LmStep<double>> float64_step_;
    std::unique_ptr<OnCore> on_core_;
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
