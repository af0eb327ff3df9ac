// Solving (J'J + ridge) d = b, for the Jacobian J of a CP model in all its free factors.
//
// J'J is block diagonal plus low rank (Phan, Tichavsky and Cichocki 2013). Factors and steps are (rank, size). Let G[n]
// be the elementwise product of the Gram matrices of all modes but n, and G[n, m] that of all but n and m. Then
//
//     (J'J d)[n] = G[n] d[n] + sum over m != n of (G[n, m] * (F[m] d[m]')) F[n],
//
// where * is elementwise. So the modes meet only through the rank x rank matrices F[m] d[m]'. Write F = T' Q, with
// orthonormal rows in Q. Outside the span of Q, a mode's step is inverse(G[n]) b[n]. Inside it, the coefficients
// C[n] = d[n] Q' of all modes solve one small system.
//
// Unlike that paper, this eliminates the longest mode e first, which then needs no Q. With C for the other modes,
//
//     | A  B' | | C    |   | b Q' |
//     | B  E  | | d[e] | = | b[e] |       gives       (A - B' inverse(E) B) C = b Q' - B' inverse(E) b[e],
//
// where E applies G[e] to each of that mode's elements. The Schur complement A - B' inverse(E) B has
// (modes - 1) rank^2 unknowns. Its Cholesky factor is computed once, for all the right-hand sides of ADMM.
#pragma once

#include "solvers/objective.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

template <class Real>
class NormalEquations {
  public:
    explicit NormalEquations(const Problem& problem)
        : problem_(problem), rank_(problem.rank), kept_(free_modes_of(problem)), modes_(problem.modes.size()) {
        const auto is_shorter = [&](Index a, Index b) {
            return problem.modes[a].cone.size < problem.modes[b].cone.size;
        };
        const auto longest = std::max_element(kept_.begin(), kept_.end(), is_shorter);
        eliminated_ = *longest;
        kept_.erase(longest);
        for (Index mode = 0; mode < length(modes_); ++mode) {
            PerMode& own = modes_[mode];
            own.stacked.reshape(2 * rank_, problem.modes[mode].cone.size);
            own.gram.reshape(rank_, rank_);
            own.diagonal.resize(rank_);
            for (Matrix<Real>* square :
                 {&own.block, &own.inverse, &own.along, &own.inside, &own.triangle, &own.lower}) {
                square->reshape(rank_, rank_);
            }
        }
        product_.reshape(rank_, rank_);
        square_.reshape(rank_, rank_);
        coupled_.reshape(rank_, rank_);
        coefficients_.reshape(rank_, 2 * rank_);
    }

    View<Real> right_side(Index mode) const { return modes_[mode].stacked.some_rows(0, rank_); }

    // Of J'J with the l2 penalty. It is the same in all rows of a factor.
    double diagonal(Index mode, Index r) const { return modes_[mode].diagonal[r]; }

    // At these factors, with `ridge` times the diagonal added.
    void factor(const std::vector<View<double>>& factors, double ridge) {
        for (Index mode = 0; mode < length(modes_); ++mode) {
            inner_products(modes_[mode].gram, factors[mode], factors[mode]);
        }
        invert_block(eliminated_, ridge);
        basis(eliminated_).copy_from(factors[eliminated_]);
        for (const Index mode : kept_) {
            invert_block(mode, ridge);
            orthogonalise(mode, factors[mode]);
            modes_[mode].coupling.assign(gram_without(mode, eliminated_));
        }
        system_.matrix.reshape(length(kept_) * rank_ * rank_, length(kept_) * rank_ * rank_);
        unknowns_.reshape(1, system_.matrix.rows);
        write_elimination();
        for (Index position = 0; position < length(kept_); ++position) {
            add_blocks(position);
        }
        system_.factor();
    }

    // Write the solution for each free mode's `right_side` to `step_of(mode)`.
    template <class StepOf>
    void solve(StepOf step_of) {
        PerMode& longest = modes_[eliminated_];
        project_right_side(eliminated_);
        for (Index position = 0; position < length(kept_); ++position) {
            const PerMode& own = modes_[kept_[position]];
            project_right_side(kept_[position]);
            for (Index r = 0; r < rank_; ++r) {
                multiply_elements(square_[r], rank_, own.coupling[r], longest.inside[r]);
            }
            multiply(own.along, transposed<Real>(square_), own.lower, Into::subtract);
            for (Index s = 0; s < rank_; ++s) {
                std::copy_n(own.along[s], rank_, unknowns_[0] + unknown(position, s));
            }
        }
        system_.solve(unknowns_[0]);
        coupled_.fill(0);
        for (Index position = 0; position < length(kept_); ++position) {
            const PerMode& own = modes_[kept_[position]];
            const View<Real> solved{unknowns_[0] + unknown(position, 0), rank_, rank_, rank_};
            write_step(kept_[position], step_of, [&](Index s, Index b) { return solved[s][b] - own.inside[s][b]; });
            multiply(square_, plain(solved), own.triangle);
            for (Index s = 0; s < rank_; ++s) {
                multiply_elements(square_[s], rank_, square_[s], own.coupling[s]);
            }
            combine<Real>(coupled_, 1, coupled_, 1, square_);
        }
        multiply(square_, plain<Real>(coupled_), longest.inverse);
        write_step(eliminated_, step_of, [&](Index r, Index s) { return -square_[s][r]; });
    }

  private:
    struct PerMode {
        Matrix<Real> stacked;  // the right-hand side b, above Q; for the eliminated mode, above F
        Matrix<double> gram;
        std::vector<double> diagonal;
        Matrix<Real> block;
        Matrix<Real> inverse;
        Matrix<Real> triangle;  // T
        Matrix<Real> lower;     // T'
        Matrix<Real> coupling;  // the product of the Gram matrices of all but this mode and the eliminated one
        Matrix<Real> along;     // b Q'
        Matrix<Real> inside;    // inverse @ along
    };

    Index unknown(Index position, Index r) const { return (position * rank_ + r) * rank_; }
    View<Real> basis(Index mode) const { return modes_[mode].stacked.some_rows(rank_, rank_); }

    const View<double>& gram_without(Index mode, Index other) {
        hadamard([&](Index each) -> const View<double>& { return modes_[each].gram; }, length(modes_), mode, other,
                 product_);
        return product_;
    }

    void invert_block(Index mode, double ridge) {
        PerMode& own = modes_[mode];
        small_.matrix.assign(gram_without(mode, mode));
        for (Index r = 0; r < rank_; ++r) {
            own.diagonal[r] =
                small_.matrix[r][r] + problem_.modes[mode].l2 + (std::is_same_v<Real, float> ? 1e-15 : 1e-30);
            small_.matrix[r][r] = own.diagonal[r] * (1 + ridge);
        }
        own.block.copy_from(small_.matrix);
        small_.factor();
        product_.fill(0);
        for (Index r = 0; r < rank_; ++r) {
            product_[r][r] = 1;
            small_.solve(product_[r]);
        }
        own.inverse.copy_from(product_);
    }

    void orthogonalise(Index mode, const View<double>& factor) {
        constexpr double ridge = 1e-10;  // keeps T invertible when columns are dependent
        PerMode& own = modes_[mode];
        small_.matrix.assign(own.gram);
        for (Index r = 0; r < rank_; ++r) {
            small_.matrix[r][r] *= 1 + ridge;
        }
        small_.factor();
        Matrix<double>& rows = own_rows_;
        rows.assign(factor);
        for (Index r = 0; r < rank_; ++r) {
            const View<double> row = rows.some_rows(r, 1);
            multiply(row, transposed(small_.matrix.some_columns(r, 1)), rows.some_rows(0, r), Into::subtract);
            combine<double>(row, small_.inverse_diagonal(r), row, 0, row);
            for (Index s = 0; s < rank_; ++s) {
                const double entry = s == r ? 1 / small_.inverse_diagonal(r) : small_.matrix[r][s];
                own.triangle[r][s] = own.lower[s][r] = static_cast<Real>(s < r ? 0.0 : entry);
            }
        }
        basis(mode).copy_from(rows);
    }

    // The system begins as -B' inverse(E) B. Its entry (s, b), (t, c) is -gram[s, t] (U' inverse(G[e]) U)[(s, b), (t,
    // c)], where `gram` is the eliminated mode's, and U[r, (s, b)] = G[n, e][r, s] T'[r, b].
    void write_elimination() {
        const Matrix<Real>& system = system_.matrix;
        links_.reshape(rank_, system.rows);
        solved_links_.reshape(rank_, system.rows);
        spread_gram_.reshape(rank_, system.rows);
        for (Index r = 0; r < rank_; ++r) {
            for (Index position = 0; position < length(kept_); ++position) {
                const PerMode& own = modes_[kept_[position]];
                for (Index s = 0; s < rank_; ++s) {
                    for (Index b = 0; b < rank_; ++b) {
                        links_[r][unknown(position, s) + b] = own.coupling[r][s] * own.lower[r][b];
                        spread_gram_[r][unknown(position, s) + b] = static_cast<Real>(-modes_[eliminated_].gram[r][s]);
                    }
                }
            }
        }
        multiply(solved_links_, plain<Real>(modes_[eliminated_].inverse), links_);
        for (Index row = 0; row < system.rows; row += rank_) {
            const Index first = row / lanes<Real> * lanes<Real>;
            const View<Real> band = system.some_rows(row, rank_).some_columns(first, system.columns - first);
            multiply(band, transposed(links_.some_columns(row, rank_)),
                     solved_links_.some_columns(first, band.columns));
            for (Index b = 0; b < rank_; ++b) {
                multiply_elements(band[b], band.columns, band[b], spread_gram_[row / rank_ % rank_] + first);
            }
        }
    }

    // The blocks of A: a kept mode's own, and its coupling with the later ones.
    void add_blocks(Index position) {
        const Matrix<Real>& system = system_.matrix;
        const PerMode& own = modes_[kept_[position]];
        for (Index r = 0; r < rank_; ++r) {
            for (Index s = r; s < rank_; ++s) {
                for (Index a = 0; a < rank_; ++a) {
                    system[unknown(position, r) + a][unknown(position, s) + a] += own.block[r][s];
                }
            }
        }
        for (Index later = position + 1; later < length(kept_); ++later) {
            const View<double>& coupling = gram_without(kept_[position], kept_[later]);
            for (Index r = 0; r < rank_; ++r) {
                const Real* other = modes_[kept_[later]].lower[r];
                for (Index s = 0; s < rank_; ++s) {
                    for (Index a = 0; a <= s; ++a) {
                        const Real scale = static_cast<Real>(coupling[r][s]) * own.triangle[a][s];
                        Real* line = system[unknown(position, r) + a] + unknown(later, s);
                        std::transform(line, line + r + 1, other, line, [=](Real x, Real y) { return x + scale * y; });
                    }
                }
            }
        }
    }

    void project_right_side(Index mode) {
        const PerMode& own = modes_[mode];
        inner_products<Real>(own.along, right_side(mode), basis(mode));
        multiply(own.inside, plain<Real>(own.inverse), own.along);
    }

    // d = inverse @ b + in_basis @ Q
    template <class StepOf, class InBasis>
    void write_step(Index mode, StepOf step_of, InBasis in_basis) {
        for (Index r = 0; r < rank_; ++r) {
            for (Index s = 0; s < rank_; ++s) {
                coefficients_[r][s] = modes_[mode].inverse[r][s];
                coefficients_[r][rank_ + s] = in_basis(r, s);
            }
        }
        multiply<Real>(step_of(mode), plain<Real>(coefficients_), modes_[mode].stacked);
    }

    const Problem& problem_;
    Index rank_;
    std::vector<Index> kept_;
    Index eliminated_ = 0;
    std::vector<PerMode> modes_;
    Cholesky<Real> system_;
    Cholesky<double> small_;
    Matrix<Real> unknowns_;
    Matrix<Real> links_;  // U
    Matrix<Real> solved_links_;
    Matrix<Real> spread_gram_;
    Matrix<Real> square_;
    Matrix<Real> coupled_;
    Matrix<Real> coefficients_;
    Matrix<double> product_;
    Matrix<double> own_rows_;
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
