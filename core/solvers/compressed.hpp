// The least-squares problem of a compressed tensor, corrected to have the real gradient at one point.
//
// Let P[n] project mode n onto its basis, as _operands/compression.py finds it (Bro and Andersson 1998). Then
//
//     T = T x1 P[1] ... xN P[N]  +  sum over n of (T with I - P[n] in mode n, and P in the others)  +  E.
//
// The first term is kept as a Tucker core, and each of the next as a residual outside that mode's subspace. So only
// what lies outside two bases at once is lost. Factors keep their full length, and their cones.
//
// That lost part E adds <E, component> to each component's gain, and this is linear in each of its columns. The
// correction has that form too. With u = F / |F|^2 at the point, it is the sum over modes of <c, column> times the
// other columns' <u, column>. So, unlike a correction that is linear in the factors, it ignores how scale is spread
// over the modes, and vanishes with its component.
#pragma once

#include "solvers/objective.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

// Shared by all threads.
struct Tucker {
    struct Mode {
        Matrix<double> unfolding;  // (cells of the core's other modes, directions)
        Matrix<double> basis;      // (directions, size); with no rows if the mode is kept whole
        Matrix<double> residual;   // (cells of the core's other modes, size), or with no rows
    };

    std::vector<Index> shape;
    std::vector<Mode> modes;

    Tucker(const Compressed& given, const std::vector<Index>& full_shape) : shape(given.shape), modes(shape.size()) {
        for (Index mode = 0; mode < length(shape); ++mode) {
            const Index before = Span{0, mode}.cells(shape);
            const Index after = Span{mode + 1, length(shape)}.cells(shape);
            Mode& own = modes[mode];
            own.unfolding.reshape(before * after, shape[mode]);
            for (Index cell = 0; cell < before * shape[mode] * after; ++cell) {
                double* line = own.unfolding[cell / (shape[mode] * after) * after + cell % after];
                given.core.read(cell, 1, line + cell / after % shape[mode]);
            }
            own.basis.reshape(given.bases[mode] ? shape[mode] : 0, full_shape[mode]);
            own.basis.read(given.bases[mode], 0);
            own.residual.reshape(given.residuals[mode] ? before * after : 0, full_shape[mode]);
            own.residual.read(given.residuals[mode], 0);
        }
    }
};

class TuckerOperand final : public Operand {
  public:
    TuckerOperand(const Tucker& tucker, const Problem& problem)
        : tucker_(tucker), rank_(problem.rank), free_(free_modes_of(problem)), modes_(tucker.shape.size()) {
        for (Index mode = 0; mode < length(modes_); ++mode) {
            const Tucker::Mode& given = tucker.modes[mode];
            PerMode& own = modes_[mode];
            own.reduced.reshape(rank_, tucker.shape[mode]);
            own.contracted.reshape(rank_, tucker.shape[mode]);
            own.on_residual.reshape(rank_, given.residual.rows);
            own.others.reshape(rank_, given.unfolding.rows);
            own.duals.reshape(rank_, problem.modes[mode].cone.size);
            own.corrections.reshape(rank_, problem.modes[mode].cone.size);
            own.dots.reshape(2, rank_);
        }
    }

    // Only the MTTKRP.
    void contract(const Factors& factors, Request request, const View<double>& first,
                  const View<double>& /*second*/) override {
        const Index mode = request.mode;
        const Tucker::Mode& given = tucker_.modes[mode];
        PerMode& own = modes_[mode];
        for (Index other = 0; other < length(modes_); ++other) {
            if (other != mode) {
                observe(factors[other], other);
            }
        }
        reduced_product({0, length(modes_)}, mode, own.others);
        const View<double>& contracted = given.basis.rows > 0 ? own.contracted : first;
        multiply(contracted, plain<double>(own.others), given.unfolding);
        for (Index other = 0; other < length(modes_); ++other) {
            if (other != mode && tucker_.modes[other].residual.rows > 0) {
                add_residual(other, mode, contracted);
            }
        }
        if (given.basis.rows > 0) {
            multiply(first, plain(contracted), given.basis);
        }
        if (given.residual.rows > 0) {
            multiply(first, plain<double>(own.others), given.residual, Into::add);
        }
        if (is_corrected_) {
            add_correction(mode, first);
        }
        if (mode == free_.back()) {
            last_mttkrp_.assign(first);
        }
    }

    // Minus the data's inner product with the model. The last free mode must have been the last to be contracted.
    double sum_loss(const Factors& factors, bool /*in_float32*/) override {
        const View<double>& factor = factors[free_.back()].values();
        double total = 0;
        for (Index r = 0; r < rank_; ++r) {
            total -= dot(factor[r], last_mttkrp_[r], factor.columns);
        }
        return total;
    }

    // Choose the correction with which `objective`, which reads this operand, has these gradients at these factors.
    void match(Objective& objective, const Factors& factors, const Factors& gradients) {
        is_corrected_ = false;
        const double share = 1 - 1.0 / static_cast<double>(free_.size());  // of a component's gain, from other modes
        for (const Index mode : free_) {
            PerMode& own = modes_[mode];
            const View<double>& factor = factors[mode].values();
            const View<double>& found = objective.quadratic(factors, {mode, Output::hessian, false}).gradient;
            combine<double>(own.corrections, 1, found, -1, gradients[mode].values());
            for (Index r = 0; r < rank_; ++r) {
                const double square = dot(factor[r], factor[r], factor.columns);
                combine(own.duals[r], factor.columns, 1 / std::max(square, 1e-200), factor[r], 0.0, factor[r]);
                const double along = dot(own.corrections[r], factor[r], factor.columns);
                combine(own.corrections[r], factor.columns, 1.0, own.corrections[r], -share * along, own.duals[r]);
            }
        }
        is_corrected_ = true;
        for (const Index mode : free_) {
            write_dots(factors[mode].values(), modes_[mode]);
        }
    }

  private:
    struct PerMode {
        Stamp stamp = 0;
        Matrix<double> reduced;      // the factor in its basis
        Matrix<double> on_residual;  // the factor times its residual
        Matrix<double> duals;        // u
        Matrix<double> corrections;  // c
        Matrix<double> dots;         // of each column with u, and with c
        Matrix<double> others;       // the Khatri-Rao product of the other reduced factors
        Matrix<double> contracted;
    };

    void observe(const Factor& factor, Index mode) {
        PerMode& own = modes_[mode];
        if (own.stamp == factor.stamp()) {
            return;
        }
        own.stamp = factor.stamp();
        if (tucker_.modes[mode].basis.rows > 0) {
            inner_products(own.reduced, factor.values(), tucker_.modes[mode].basis);
        } else {
            own.reduced.copy_from(factor.values());
        }
        inner_products(own.on_residual, factor.values(), tucker_.modes[mode].residual);
        if (is_corrected_) {
            write_dots(factor.values(), own);
        }
    }

    static void write_dots(const View<double>& factor, PerMode& own) {
        for (Index r = 0; r < factor.rows; ++r) {
            own.dots[0][r] = dot(factor[r], own.duals[r], factor.columns);
            own.dots[1][r] = dot(factor[r], own.corrections[r], factor.columns);
        }
    }

    void reduced_product(Span modes, Index skip, const View<double>& out) const {
        khatri_rao([&](Index mode) -> const View<double>& { return modes_[mode].reduced; }, modes, skip, out);
    }

    void add_residual(Index residual, Index mode, const View<double>& out) {
        const auto cells = [&](Span span) {
            return span.cells(tucker_.shape) / (span.has(residual) ? tucker_.shape[residual] : 1);
        };
        const Span earlier{0, mode};
        const Span later{mode + 1, length(modes_)};
        const TtvShape shape{cells(earlier), tucker_.shape[mode], cells(later)};
        before_.reshape_dirty(rank_, shape.before);
        after_.reshape_dirty(rank_, shape.after);
        scratch_.reshape_dirty(2, shape.size * shape.after);
        reduced_product(earlier, residual, before_);
        reduced_product(later, residual, after_);
        for (Index r = 0; r < rank_; ++r) {
            ttv(modes_[residual].on_residual[r], shape, before_[r], after_[r], scratch_[0], scratch_[1]);
            std::transform(out[r], out[r] + shape.size, scratch_[1], out[r], std::plus<>());
        }
    }

    void add_correction(Index mode, const View<double>& mttkrp) const {
        for (Index r = 0; r < rank_; ++r) {
            double scale = 1;
            double gain = 0;
            for (const Index other : free_) {
                if (other != mode) {
                    gain = gain * modes_[other].dots[0][r] + scale * modes_[other].dots[1][r];
                    scale *= modes_[other].dots[0][r];
                }
            }
            for (Index i = 0; i < mttkrp.columns; i += lanes<double>) {
                const Wide correction =
                    scale * load(modes_[mode].corrections[r] + i) + gain * load(modes_[mode].duals[r] + i);
                store(mttkrp[r] + i, load(mttkrp[r] + i) + correction);
            }
        }
    }

    const Tucker& tucker_;
    Index rank_;
    std::vector<Index> free_;
    std::vector<PerMode> modes_;
    bool is_corrected_ = false;
    Matrix<double> last_mttkrp_;
    Matrix<double> before_;
    Matrix<double> after_;
    Matrix<double> scratch_;
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
