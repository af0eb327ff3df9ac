// One Levenberg-Marquardt step in all factors F at once, under their cones.
//
// Let g be the gradient, J the Jacobian of the CP model, and S the diagonal of J'J (Marquardt 1963). The step d solves
//
//     minimise  <g, d> + d'(J'J + damping S) d / 2,   with F + d in the cones.
//
// Because of S, it does not depend on how a component's scale is spread over its modes. The method is over-relaxed ADMM
// (Boyd et al. 2011, sections 3.4.3 and 5). With a feasible copy z of the step, and multipliers y, an iteration is
//
//     d = inverse(J'J + (damping + rho) S) (rho S z - y - g)      by normal_equations.hpp, which factors once
//     v = a d + (1 - a) z + y / (rho S)                           where a is the relaxation
//     z = projection(F + v) - F                                   column by column
//     y = rho S (v - z).
//
// A few iterations suffice, since z and y start from the last step's, and F + z is always feasible.
//
// A cell's second derivative may be a product of weights, one for each mode. All arrays here are then scaled by the
// weights' square roots, apart from what is projected.
#pragma once

#include "control/damping.hpp"
#include "orders/short_chains.hpp"
#include "solvers/normal_equations.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

struct StepStart {
    const Factors& factors;
    const Factors& gradients;
    const std::vector<Matrix<double>>& weights;  // (1, size) per mode; none if all are one
    double damping;
};

template <class Real>
class LmStep {
  public:
    explicit LmStep(const Problem& problem)
        : problem_(problem),
          free_(free_modes_of(problem)),
          equations_(problem),
          modes_(problem.modes.size()),
          scaled_(modes_.size()) {}

    // `out` holds a guess, and gets the stepped factors. The constraints' `multipliers` are updated.
    void take(const StepStart& start, Factors& multipliers, Factors& out) {
        [[maybe_unused]] const FlushTinyNumbers<Real> flush;
        is_weighted_ = !start.weights.empty();
        rho_ = std::max(std::sqrt(start.damping), Admm::least_rho);
        for (Index mode = 0; mode < length(modes_); ++mode) {
            take_weights(start, mode);
        }
        equations_.factor(scaled_, start.damping + rho_);
        for (const Index mode : free_) {
            begin(mode, start.gradients[mode].values(), multipliers[mode].values(), out[mode].values());
        }
        for (int turn = 1; turn <= Admm::iterations; ++turn) {
            equations_.solve([&](Index mode) -> const View<Real>& { return modes_[mode].step; });
            for (const Index mode : free_) {
                project(mode, out[mode].edit(), turn == Admm::iterations ? &multipliers[mode].edit() : nullptr);
            }
        }
    }

  private:
    static constexpr Real relaxation = static_cast<Real>(Admm::relaxation);

    struct PerMode {
        Matrix<double> weights;
        Matrix<double> roots;  // of the weights, above their inverses
        Matrix<double> scaled;
        Matrix<double> column;
        Matrix<Real> point;
        Matrix<Real> gradient;
        Matrix<Real> step;
        Matrix<Real> carried;  // F + v - a d, which holds both z and y, so that an iteration moves less memory
        Matrix<Real> feasible;
    };

    void take_weights(const StepStart& start, Index mode) {
        PerMode& own = modes_[mode];
        const View<double>& factor = start.factors[mode].values();
        if (!start.weights.empty() || own.weights.rows == 0) {
            own.weights.reshape(1, factor.columns);
            own.roots.reshape(2, factor.columns);
            for (Index i = 0; i < factor.columns; ++i) {
                own.weights[0][i] = start.weights.empty() ? 1.0 : start.weights[mode][0][i];
                own.roots[0][i] = std::sqrt(own.weights[0][i]);
                own.roots[1][i] = 1 / own.roots[0][i];
            }
        }
        own.scaled.reshape(start.weights.empty() ? 0 : factor.rows, factor.columns);
        for (Index r = 0; r < own.scaled.rows; ++r) {
            multiply_elements(own.scaled[r], factor.columns, factor[r], own.roots[0]);
        }
        scaled_[mode] = start.weights.empty() ? factor : own.scaled;
    }

    void begin(Index mode, const View<double>& gradient, const View<double>& multipliers, const View<double>& guess) {
        PerMode& own = modes_[mode];
        const View<double> point = scaled_[mode];
        const View<Real> right_side = equations_.right_side(mode);
        own.point.assign(point);
        own.column.reshape(1, point.columns);
        for (Matrix<Real>* each : {&own.gradient, &own.step, &own.carried, &own.feasible}) {
            each->reshape(point.rows, point.columns);
        }
        const double* roots = own.roots[0];
        const double* inverse_roots = own.roots[1];
        for (Index r = 0; r < point.rows; ++r) {
            const double penalty = rho_ * equations_.diagonal(mode, r);
            const double inverse_penalty = 1 / penalty;
            const auto step = [&](Index i) { return guess[r][i] * roots[i] - point[r][i]; };
            const auto force = [&](Index i) { return multipliers[r][i] * inverse_roots[i]; };
            const auto derivative = [&](Index i) { return gradient[r][i] * inverse_roots[i]; };
            const auto write = [count = point.columns](Real* row, auto entry) {
                for (Index i = 0; i < count; ++i) {
                    row[i] = static_cast<Real>(entry(i));
                }
            };
            write(own.gradient[r], derivative);
            write(right_side[r], [&](Index i) { return penalty * step(i) - force(i) - derivative(i); });
            write(own.carried[r],
                  [&](Index i) { return point[r][i] + (1 - relaxation) * step(i) + force(i) * inverse_penalty; });
        }
    }

    // ADMM's other steps: relax, project, and form the next right-hand side. The last turn gives the results.
    void project(Index mode, const View<double>& out, const View<double>* multipliers) {
        const PerMode& own = modes_[mode];
        const Cone& cone = problem_.modes[mode].cone;
        const Vector<Real> floor(cone.is_signed ? -std::numeric_limits<Real>::infinity() : 0);
        const bool is_only_clipped = cone.is_separable() && multipliers == nullptr;
        const Index size = cone.size;
        if (!is_only_clipped) {
            combine<Real>(own.feasible, relaxation, own.step, 1, own.carried);
            project_columns(mode, out);
        }
        for (Index r = 0; r < out.rows; ++r) {
            const auto penalty = static_cast<Real>(rho_ * equations_.diagonal(mode, r));
            const Real* step = own.step[r];
            const Real* point = own.point[r];
            const Real* gradient = own.gradient[r];
            Real* carried = own.carried[r];
            const Real* feasible = own.feasible[r];
            Real* right_side = equations_.right_side(mode)[r];
            for (Index i = 0; i < size; i += lanes<Real>) {
                const Vector<Real> wanted = fma(Vector<Real>(relaxation), load(step + i), load(carried + i));
                const Vector<Real> allowed = is_only_clipped ? at_least(wanted, floor) : load(feasible + i);
                const Vector<Real> force = penalty * (wanted - allowed);
                const Vector<Real> taken = allowed - load(point + i);
                store(carried + i, multipliers != nullptr ? force : wanted - relaxation * taken);
                store(right_side + i, penalty * taken - force - load(gradient + i));
            }
            if (multipliers != nullptr) {
                std::transform(carried, carried + cone.size, own.roots[0], (*multipliers)[r], std::multiplies<>());
            }
        }
    }

    // Project `feasible` in place, and leave the unscaled result in `out`, whose ties are the guess.
    void project_columns(Index mode, const View<double>& out) {
        const PerMode& own = modes_[mode];
        const Cone& cone = problem_.modes[mode].cone;
        const View<Real> feasible = own.feasible;
        const double sign = cone.projector && cone.rays.empty() && !is_weighted_ ? cone.projector->chain_sign() : 0.0;
        if (sign != 0 && cone.size <= longest_short_chain) {
            const auto read = [=](Index r, Index i) { return feasible[r][i]; };
            const auto write = [=](Index r, Index i, double x) { feasible[r][i] = static_cast<Real>(x); };
            short_chains_.project(out.rows, cone.size, sign, !cone.is_signed, read, write);
            out.copy_from(feasible);
            return;
        }
        double* column = own.column[0];
        for (Index r = 0; r < out.rows; ++r) {
            std::transform(feasible[r], feasible[r] + cone.size, own.roots[1], column, std::multiplies<>());
            onto_cone(cone, r, {column, own.weights[0], out[r], !cone.is_signed}, scratch_);
            std::copy_n(column, cone.size, out[r]);
            std::transform(column, column + cone.size, own.roots[0], feasible[r],
                           [](double x, double root) { return static_cast<Real>(x * root); });
        }
    }

    const Problem& problem_;
    std::vector<Index> free_;
    NormalEquations<Real> equations_;
    std::vector<PerMode> modes_;
    std::vector<View<double>> scaled_;  // the factors
    double rho_ = 0;
    bool is_weighted_ = false;
    ShortChains short_chains_;
    Scratch scratch_;
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
