// One iteration of variational EM for a pooled mode. _solvers/pooling.py derives the bound, and has the sources.
//
// The rows a_i are draws from N(m_i, S), the noise has variance v, and row i has the Gram matrix H_i over its cells.
// The mean m_i is a linear function of the row's regressors, of which the first is one.
//
//     E-step   P_i = v inverse(H_i + v inverse(S)), and a_i minimises that row's quadratic within its cone
//     M-step   ND-HALS for the other modes, with a_i a_i' + P_i in place of a_i a_i'; then m, S and v = 2 R / N
//
// R = loss + sum tr(H_i P_i) / 2 is the expected loss over the N cells. The objective is R (prod det S / det
// P_i)^(1/N).
#pragma once

#include "data/source.hpp"
#include "solvers/objective.hpp"
#include "solvers/posterior.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

// The tensor of the cells' weights, laid out like the data.
class WeightTensor {
  public:
    WeightTensor(const Data& data, Index split) : weights_(data) {
        weights_.dense.reset();
        if (data.dense && data.dense->weights) {
            weights_.dense = DenseCells{data.dense->weights, {}, 1, 1.0};
        }
        for (std::optional<Csr>& cells : weights_.sparse) {
            if (cells) {
                ones_.resize(cells->weights || data.absent_are_zeros ? 0 : std::max(cells->count, length(ones_)), 1.0);
            }
        }
        for (std::optional<Csr>& cells : weights_.sparse) {
            if (cells) {
                cells->values = cells->weights ? cells->weights : Reals{ones_.data(), false};
                cells->weights = {};
            }
        }
        is_complement = data.absent_are_zeros || (data.dense && !data.dense->weights);
        if (!data.absent_are_zeros && (weights_.dense || !weights_.sparse.empty())) {
            source.emplace(weights_, LossName{"gaussian", 0}, split);
        }
    }

    std::optional<Source> source;  // none for complete data
    bool is_complement;            // whether the weights are a tensor of ones, less the source

  private:
    Data weights_;
    std::vector<double> ones_;
};

class VariationalEm {
  public:
    VariationalEm(const Problem& problem, const Pooling& pooling, Objective& objective, WeightTensor& weights)
        : problem_(problem),
          pooling_(pooling),
          rank_(problem.rank),
          objective_(objective),
          weights_(weights.source ? weights.source->cells() : nullptr),
          is_complement_(weights.is_complement),
          moments_(new_factors(sizes_of(problem), packed_size(rank_))),
          stamps_(problem.modes.size()),
          spaces_(problem.modes.size()),
          regressors_(pooling.terms, problem.modes[pooling.mode].cone.size),
          prior_(pooling.terms + rank_, rank_) {
        regressors_.read(pooling.regressors, 0);
    }

    // Changes `factors`, which are already extrapolated ahead. Returns the objective.
    double take(Factors& factors, const PoolBatch& batch, Index restart, double momentum) {
        const Index count = prior_.rows * rank_;
        for (Index i = 0; i < count; ++i) {
            const double now = batch.prior[restart * count + i];
            prior_[i / rank_][i % rank_] = now + momentum * (now - batch.previous_prior[restart * count + i]);
        }
        const double log_posteriors = update_rows(factors, batch.variance[restart]);
        for (const Index mode : free_modes_of(problem_)) {
            if (mode != pooling_.mode) {
                update_other(factors, mode);
            }
        }
        loss_ = objective_.value(factors);
        const View<double>& rows = factors[pooling_.mode].values();
        const double gain = static_cast<double>(rows.columns) * learn_prior(rows) - log_posteriors;
        return expected_loss() * std::exp(gain / pooling_.cells);
    }

    // Once the step is accepted. Returns the change in the loss.
    double keep(const PoolBatch& batch, Index restart) {
        const Index count = prior_.rows * rank_;
        std::copy_n(batch.prior + restart * count, count, batch.previous_prior + restart * count);
        prior_.write({batch.prior, false}, restart);
        covariances().write({batch.posterior, false}, restart);
        batch.variance[restart] = 2 * expected_loss() / pooling_.cells;
        return loss_ - std::exchange(batch.loss[restart], loss_);
    }

  private:
    struct Space {
        Quadratic model;
        Matrix<double> extra;
        Matrix<double> updated;
        Sweeper sweeper;
    };

    double expected_loss() const { return loss_ + trace_ / 2 + pooling_.least_loss; }
    const View<double>& covariances() const { return moments_[pooling_.mode].values(); }

    double* root_row(Index r) const { return prior_[pooling_.terms + r]; }

    // The rows less their prior means.
    const View<double>& deviations_of(const View<double>& rows) {
        deviations_.assign(rows);
        multiply<double>(deviations_, transposed(prior_.some_rows(0, pooling_.terms)), regressors_, Into::subtract);
        return deviations_;
    }

    // The loss's quadratic, with a curvature for each row.
    Quadratic& model_of(const Factors& factors, Index mode) {
        Quadratic& given = objective_.quadratic(factors, {mode, Output::hessian, false});
        if (given.per_row) {
            return given;
        }
        Quadratic& model = spaces_[mode].model;
        model.gradient = given.gradient;
        model.per_row = true;
        model.curvature.reshape(packed_size(rank_), given.gradient.columns);
        for_each_second(Output::hessian, rank_, [&](Index slot, Index r, Index s) {
            model.curvature.some_rows(slot, 1).fill(given.curvature[r][s]);
        });
        return model;
    }

    // The noise's variance over the prior's covariance, packed.
    std::vector<double> precision_of_prior(double variance) const {
        std::vector<double> matrix(packed_size(rank_));
        for_each_second(Output::hessian, rank_, [&](Index slot, Index r, Index s) {
            matrix[slot] = dot(root_row(r), root_row(s), rank_) / variance;
        });
        invert_packed(matrix.data(), rank_);
        return matrix;
    }

    // Returns the sum of the posteriors' log-determinants.
    double update_rows(Factors& factors, double variance) {
        const std::vector<double> precision = precision_of_prior(variance);
        Quadratic& model = model_of(factors, pooling_.mode);
        const View<double>& rows = factors[pooling_.mode].edit();
        const Index size = rows.columns;
        std::vector<double> added = precision;
        const View<double>& deviations = deviations_of(rows);
        for (Index r = 0; r < rank_; ++r) {
            added[r] *= 1 + pooling_.floor;
            for (Index s = 0; s < rank_; ++s) {
                const double entry = added[packed_index(rank_, r, s)];
                combine(model.gradient[r], size, 1.0, model.gradient[r], entry, deviations[s]);
            }
        }
        for (Index slot = 0; slot < length(added); ++slot) {
            std::for_each(model.curvature[slot], model.curvature[slot] + size, [&](double& x) { x += added[slot]; });
        }
        const bool is_signed = problem_.modes[pooling_.mode].cone.is_signed;
        const double logarithm = posteriors_.solve(model, variance, is_signed, rows, moments_[pooling_.mode].edit());
        trace_ = variance * static_cast<double>(rank_ * size);  // since (H + added) P is the variance
        for (Index slot = 0; slot < length(added); ++slot) {
            trace_ -= (slot < rank_ ? 1 : 2) * added[slot] * sum_of(covariances()[slot], size);
        }
        if (problem_.is_single) {
            round_to_single(rows);
        }
        return logarithm;
    }

    const View<double>& outer_products_of(const Factors& factors, Index mode) {
        if (stamps_[mode] != factors[mode].stamp()) {
            const View<double>& factor = factors[mode].values();
            const View<double>& products = moments_[mode].edit();
            for_each_second(Output::hessian, rank_, [&](Index slot, Index r, Index s) {
                multiply_elements(products[slot], factor.columns, factor[r], factor[s]);
            });
            stamps_[mode] = factors[mode].stamp();
        }
        return moments_[mode].values();
    }

    // What the posteriors' covariances add to each row's curvature.
    const View<double>& extra_curvature(const Factors& factors, Index mode) {
        for (Index other = 0; other < length(factors); ++other) {
            if (other != mode && other != pooling_.mode) {
                outer_products_of(factors, other);
            }
        }
        Matrix<double>& extra = spaces_[mode].extra;
        extra.reshape(packed_size(rank_), factors[mode].values().columns);
        extra.fill(0);
        if (weights_) {
            weights_->contract(moments_, {mode, Output::mttkrp, false}, extra, {});
        }
        for (Index slot = 0; slot < extra.rows && is_complement_; ++slot) {
            const double of_ones = product_of_sums(moments_, slot, mode);
            std::for_each(extra[slot], extra[slot] + extra.columns, [=](double& x) { x = of_ones - x; });
        }
        return extra;
    }

    // The pooled rows carry a known column's scale. If its length could change too, it could reach zero and stay there.
    void hold_first_columns(Quadratic& model, Index count) const {
        for (Index r = 0; r < count; ++r) {
            model.gradient.some_rows(r, 1).fill(0);
            for (Index s = r + 1; s < rank_; ++s) {
                model.curvature.some_rows(packed_index(rank_, r, s), 1).fill(0);
            }
        }
    }

    void update_other(Factors& factors, Index mode) {
        const View<double>& extra = extra_curvature(factors, mode);
        const View<double>& factor = factors[mode].values();
        Quadratic& model = model_of(factors, mode);
        combine<double>(model.curvature, 1, model.curvature, 1, extra);
        for (Index r = 0; r < rank_; ++r) {
            for (Index s = 0; s < rank_; ++s) {
                const double* second_derivatives = extra[packed_index(rank_, r, s)];
                for (Index i = 0; i < factor.columns; i += lanes<double>) {
                    store(model.gradient[r] + i,
                          fma(load(second_derivatives + i), load(factor[s] + i), load(model.gradient[r] + i)));
                }
            }
        }
        hold_first_columns(model, problem_.modes[mode].cone.known());
        Space& space = spaces_[mode];
        Move move;
        move.sweeps = problem_.modes[mode].sweeps;
        move.is_single = problem_.is_single;
        move.needs_change = false;
        space.updated.reshape(rank_, factor.columns);
        space.sweeper.update(problem_.modes[mode].cone, model, move, factor, space.updated);
        factors[mode].edit().copy_from<double>(space.updated);
        const View<double>& products = outer_products_of(factors, mode);
        trace_ = 0;
        for (Index slot = 0; slot < products.rows; ++slot) {
            trace_ += (slot < rank_ ? 1 : 2) * dot(extra[slot], products[slot], products.columns);
        }
    }

    // The mean's coefficients, and the Cholesky factor of the covariance. Returns that covariance's log-determinant.
    double learn_prior(const View<double>& rows) {
        const auto size = static_cast<double>(rows.columns);
        prior_.fill(0);
        const View<double> coefficients = prior_.some_rows(0, pooling_.terms);
        inner_products<double>(coefficients, regressors_, rows);
        combine<double>(coefficients, 1 / size, coefficients, 0, coefficients);
        const View<double>& centred = deviations_of(rows);
        double logarithm = 0;
        for (Index r = 0; r < rank_; ++r) {
            double* root = root_row(r);
            for (Index s = 0; s <= r; ++s) {
                double entry = (dot(centred[r], centred[s], rows.columns) +
                                sum_of(covariances()[packed_index(rank_, r, s)], rows.columns)) /
                               size;
                entry += r == s ? pooling_.floor * entry : 0.0;
                entry -= std::inner_product(root, root + s, root_row(s), 0.0);
                root[s] = r == s ? std::sqrt(entry) : entry / root_row(s)[s];
            }
            logarithm += 2 * std::log(root[r]);
        }
        return logarithm;
    }

    const Problem& problem_;
    const Pooling& pooling_;
    Index rank_;
    Objective& objective_;
    std::unique_ptr<Operand> weights_;
    bool is_complement_;
    Factors moments_;            // the products of each factor's columns; for the pooled mode, its rows' covariances
    std::vector<Stamp> stamps_;  // of the factors that those products come from
    std::vector<Space> spaces_;
    RowPosteriors posteriors_;
    Matrix<double> regressors_;
    Matrix<double> deviations_;
    Matrix<double> prior_;  // the mean's coefficients, above the covariance's Cholesky factor
    double loss_ = 0;
    double trace_ = 0;  // of each row's Gram matrix times its covariance, summed
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
