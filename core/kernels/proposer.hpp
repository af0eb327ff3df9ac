// Proposing a restart's next factors: by one joint step, or by many on a compressed tensor, which read no data.
#pragma once

#include "block_descent.hpp"
#include "compressed.hpp"
#include "joint_step.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

constexpr double least_damping = 1e-10;

// Whether rounding at float32's precision is far below the tolerance.
inline bool affords_rough(const Problem& problem, double objective) {
    constexpr double epsilon = std::numeric_limits<float>::epsilon();
    const Tolerance& tolerance = problem.tolerance;
    return problem.may_be_rough && objective * tolerance.relative > 100 * epsilon * epsilon * tolerance.magnitude;
}

// One restart's part of `JointBatch`.
struct JointState {
    Factors& multipliers;
    double& damping;
    double inner_steps;
    Schedule& schedule;
};

inline Schedule& schedule_of(const JointBatch& batch, Index restart) {
    return *reinterpret_cast<Schedule*>(batch.schedule + restart * schedule_length);
}

class Proposer {
  public:
    Factors gradients;  // the caller fills in those of the free modes

    Proposer(const Problem& problem, const Core* core)
        : gradients(new_factors(sizes_of(problem), problem.rank)),
          problem_(problem),
          free_(free_modes_of(problem)),
          stepped_(gradients),
          traces_(problem.modes.size()) {
        if (core != nullptr) {
            on_core_ = std::make_unique<OnCore>(*core, problem);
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

    void propose(Factors& factors, const JointState& state, double objective, bool is_settled) {
        is_rough_ = is_settled && affords_rough(problem_, objective);
        if (state.schedule.is_fresh()) {
            reset(state.multipliers);
        }
        if (!problem_.is_least_squares) {
            fit_weights(factors);
        }
        Index steps = 1;
        if (on_core_ && state.inner_steps >= 2) {
            // Per step, so that the few which end a descent add up to a stalled iteration.
            const double tolerance =
                (problem_.tolerance.relative * std::abs(objective) + problem_.tolerance.floor) / quiet_steps;
            steps = descend(factors, state, tolerance);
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
        state.schedule.charge(problem_.work.value_or(Work{}), steps);
    }

  private:
    static constexpr int quiet_steps = 3;  // in a row with a gain below the tolerance, which end a descent

    struct OnCore {
        Problem problem;  // in float64 throughout
        CoreOperand operand;
        Objective objective;
        BlockDescent descent;
        Factors before;
        Factors trial;

        OnCore(const Core& core, const Problem& given)
            : problem(in_float64(given)),
              operand(core, problem),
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

    void step(const Factors& factors, const JointState& state) {
        const StepStart start{factors, gradients, weights_, state.damping};
        const auto take = [&](auto& stepper) {
            if (!stepper) {
                stepper.emplace(problem_);
            }
            stepper->take(start, state.multipliers, stepped_);
        };
        is_rough_ ? take(rough_step_) : take(exact_step_);
    }

    // Where a model of zero may be infinitely bad, no entry falls more than tenfold.
    void take_step(Factors& factors) const {
        for (const Index mode : free_) {
            const View<double>& factor = factors[mode].edit();
            for (Index r = 0; r < factor.rows; ++r) {
                for (Index i = 0; i < factor.columns; i += lanes<double>) {
                    const Wide value = load(stepped_[mode].values()[r] + i);
                    store(factor[r] + i, problem_.avoids_zero ? at_least(value, 0.1 * load(factor[r] + i)) : value);
                }
            }
        }
    }

    // One vector per mode, whose product stands in for the cells' curvature. Proportional fitting gives each row of
    // each factor the trace of its true curvature.
    void fit_weights(const Factors& factors) {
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
            const double least = std::max(1e-12 * *std::max_element(trace, trace + size) / total, 1e-30);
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
            on_core_->descent.update_each_mode(on_core_->trial, {1, 0, false, 2});
            gain = value - on_core_->value(on_core_->trial);
            if (gain > 0) {
                break;
            }
        }
        return gain;
    }

    // ADMM starts each step from a repeat of the last. Along a valley, where it converges slowly, that builds momentum.
    Index descend(Factors& factors, const JointState& state, double tolerance) {
        constexpr double most_damping = 1e4;
        OnCore& core = *on_core_;
        core.operand.match(core.objective, factors, gradients);
        for (Factors* copy : {&core.before, &core.trial, &stepped_}) {
            copy_factors(factors, *copy);
        }
        double value = 0;
        bool has_moved = true;
        Index steps = 0;
        for (int quiet = 0; steps < static_cast<Index>(state.inner_steps) && quiet < quiet_steps; ++steps) {
            if (has_moved) {
                for (const Index mode : free_) {
                    gradients[mode].edit().copy_from(
                        core.objective.quadratic(factors, {mode, Output::pairs, false}).gradient);
                }
                value = core.value(factors);
            }
            mix(stepped_, 2, factors, -1, core.before);
            step(factors, state);
            double share = 1;
            const double gain = search(factors, value, share);
            has_moved = gain > 0 && gain < infinity;
            if (has_moved) {
                std::swap(core.before, factors);
                std::swap(factors, core.trial);
                state.damping = share == 1 ? std::max(state.damping / 3, least_damping) : 2 * state.damping;
            } else {
                copy_factors(factors, core.before);
                reset(state.multipliers);
                state.damping *= 10;
            }
            if (std::abs(gain) <= std::max(tolerance, 1e-15 * std::abs(value))) {
                ++quiet;
            } else if (has_moved) {
                quiet = 0;
            }
            if (state.damping > most_damping) {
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
    bool is_rough_ = false;
    std::optional<JointStep<float>> rough_step_;
    std::optional<JointStep<double>> exact_step_;
    std::unique_ptr<OnCore> on_core_;
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
