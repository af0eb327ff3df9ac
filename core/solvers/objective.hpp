// The objective and each mode's quadratic model of it, from any operand.
//
// The objective is sum w d(x, m) over the cells, plus l1 sum(F) + l2 sum(F^2) / 2 for each factor F. For one mode, its
// model is the gradient, and a Hessian that is either shared by all rows (least squares) or packed for each row.
#pragma once

#include "solvers/sweep.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

inline std::vector<Index> free_modes_of(const Problem& problem) {
    std::vector<Index> free;
    for (Index mode = 0; mode < length(problem.modes); ++mode) {
        if (problem.modes[mode].is_free) {
            free.push_back(mode);
        }
    }
    return free;
}

// The elementwise product of the matrices `matrix_of(mode)` for all modes but two.
template <class MatrixOf>
void hadamard(MatrixOf matrix_of, Index modes, Index skip, Index also_skip, const View<double>& out) {
    out.fill(1);
    for (Index mode = 0; mode < modes; ++mode) {
        if (mode != skip && mode != also_skip) {
            const View<double>& matrix = matrix_of(mode);
            for (Index r = 0; r < out.rows; ++r) {
                multiply_elements(out[r], out.columns, out[r], matrix[r]);
            }
        }
    }
}

inline double sum_of(const double* values, Index count) {
    Wide total(0);
    for (Index i = 0; i < count; i += lanes<double>) {
        total += load(values + i);
    }
    return xsimd::reduce_add(total);
}

// Of row r, in every mode but one.
inline double product_of_sums(const Factors& factors, Index r, Index skip) {
    double product = 1;
    for (Index mode = 0; mode < length(factors); ++mode) {
        product *= mode == skip ? 1.0 : sum_of(factors[mode].values()[r], factors[mode].values().columns);
    }
    return product;
}

// What an objective is made of.
struct Parts {
    Operand* cells;
    Operand* gaps;          // optional: cells whose terms are taken away again
    bool shares_gram;       // whether `cells` are complete, under the Gaussian loss
    bool absent_are_zeros;  // whose terms then have a closed form
    bool is_quadratic;
};

class Objective {
  public:
    Objective(const Problem& problem, Parts parts)
        : problem_(problem), parts_(parts), modes_(problem.modes.size()), gram_(problem.rank, problem.rank) {}

    void begin(Index id) const { parts_.cells->begin(id); }

    const View<double>& gram_of(const Factors& factors, Index mode) {
        PerMode& own = modes_[mode];
        if (own.gram_stamp != factors[mode].stamp()) {
            own.gram.reshape(problem_.rank, problem_.rank);
            inner_products(own.gram, factors[mode].values(), factors[mode].values());
            own.gram_stamp = factors[mode].stamp();
        }
        return own.gram;
    }

    double penalty(const Factors& factors) const {
        double total = 0;
        for (Index mode = 0; mode < length(factors); ++mode) {
            const Mode& own = problem_.modes[mode];
            const View<double>& factor = factors[mode].values();
            for (Index r = 0; r < factor.rows && (own.l1 != 0 || own.l2 != 0); ++r) {
                total += own.l1 * sum_of(factor[r], factor.columns) +
                         0.5 * own.l2 * dot(factor[r], factor[r], factor.columns);
            }
        }
        return total;
    }

    double value(const Factors& factors, bool in_float32 = false) {
        double loss = parts_.cells->sum_loss(factors, in_float32);
        if (parts_.gaps != nullptr) {
            loss = std::max(loss - parts_.gaps->sum_loss(factors, in_float32), 0.0);
        }
        if (parts_.absent_are_zeros) {
            loss = std::max(loss + (parts_.shares_gram ? half_square_of_model(factors) : sum_of_model(factors)), 0.0);
        }
        return loss + penalty(factors);
    }

    double half_square_of_model(const Factors& factors) {
        hadamard([&](Index mode) { return gram_of(factors, mode); }, length(factors), -1, -1, gram_);
        double total = 0;
        for (Index r = 0; r < gram_.rows; ++r) {
            total += 0.5 * sum_of(gram_[r], gram_.columns);
        }
        return total;
    }

    // With `Output::hessian` it is whole. Otherwise only its gradient, and any diagonal that was asked for, are of use.
    Quadratic& quadratic(const Factors& factors, Request request) {
        PerMode& own = modes_[request.mode];
        Quadratic& model = request.output == Output::diagonal ? own.diagonal_model : own.model;
        const Mode& mode = problem_.modes[request.mode];
        model.gradient.reshape(problem_.rank, mode.cone.size);
        if (parts_.shares_gram) {
            least_squares(factors, request, model);
        } else {
            cell_by_cell(factors, request, model);
        }
        add_penalty(mode, factors[request.mode].values(), model.gradient);
        for (Index r = 0; r < std::min(problem_.rank, model.curvature.rows) && mode.l2 != 0; ++r) {
            double* diagonal = model.curvature[r] + (model.per_row ? 0 : r);
            std::for_each(diagonal, diagonal + (model.per_row ? mode.cone.size : 1), [&](double& x) { x += mode.l2; });
        }
        return model;
    }

    // The true gradient, with the Kronecker approximation of the Hessian, which _solvers/kronecker.py derives.
    // Rows then differ only by a multiple, and the work is linear in the rank. There are no penalties.
    const Quadratic& kronecker_model(const Factors& factors, Index mode) {
        PerMode& own = modes_[mode];
        const Output output = parts_.is_quadratic ? Output::gradient : Output::diagonal;
        Quadratic& exact = own.diagonal_model;
        exact.gradient.reshape(problem_.rank, problem_.modes[mode].cone.size);
        cell_by_cell(factors, {mode, output, true}, exact);
        Quadratic& model = own.product_model;
        std::swap(model.gradient, exact.gradient);
        model.curvature.reshape(problem_.rank, problem_.rank);
        hadamard([&](Index other) { return weighted_gram_of(factors, other); }, length(factors), mode, -1,
                 model.curvature);
        model.row_weights = parts_.is_quadratic ? problem_.modes[mode].row_weights.data()
                                                : multiples_above(exact.curvature, model.curvature, own.multiples);
        for (Index r = 0; r < problem_.rank; ++r) {
            double* derivatives = model.gradient[r];
            std::transform(derivatives, derivatives + model.gradient.columns, model.row_weights, derivatives,
                           std::divides<>());
        }
        return model;
    }

    // Make the move with no quadratic of the whole mode, if the operand can and an approximate curvature will do.
    bool update_rows(const Factors& factors, Index mode, const Move& move, bool in_float32, bool is_last,
                     Factor& out) const {
        const Mode& own = problem_.modes[mode];
        if (!problem_.policy.may_approximate || parts_.shares_gram || !own.cone.is_separable()) {
            return false;
        }
        std::vector<double> derivatives(problem_.rank, own.l1);
        for (Index r = 0; r < problem_.rank && parts_.absent_are_zeros; ++r) {
            derivatives[r] += product_of_sums(factors, r, mode);
        }
        const double floor = own.cone.is_signed ? -infinity : 0.0;
        const RowMove rows{mode,   move.sweeps, move.step,      move.lower, derivatives.data(),
                           own.l2, floor,       move.is_single, in_float32, is_last};
        return parts_.cells->update_rows(factors, rows, out);
    }

  private:
    struct PerMode {
        Quadratic model;
        Quadratic diagonal_model;
        Quadratic product_model;
        Matrix<double> gram;
        Stamp gram_stamp = 0;
        Matrix<double> gaps_gradient;
        Matrix<double> multiples;
        Matrix<double> weighted;
        Matrix<double> weighted_gram;
    };

    static void add_penalty(const Mode& mode, const View<double>& factor, const View<double>& gradient) {
        for (Index r = 0; r < factor.rows && (mode.l1 != 0 || mode.l2 != 0); ++r) {
            for (Index i = 0; i < factor.columns; ++i) {
                gradient[r][i] += mode.l2 * factor[r][i] + mode.l1;
            }
        }
    }

    double sum_of_model(const Factors& factors) const {
        double total = 0;
        for (Index r = 0; r < problem_.rank; ++r) {
            total += product_of_sums(factors, r, -1);
        }
        return total;
    }

    void cell_by_cell(const Factors& factors, Request request, Quadratic& model) const {
        model.per_row = true;
        model.curvature.reshape(second_height(request.output, problem_.rank), model.gradient.columns);
        parts_.cells->contract(factors, request, model.gradient, model.curvature);
        for (Index r = 0; r < problem_.rank && parts_.absent_are_zeros;
             ++r) {  // Poisson: each cell adds a derivative of one
            const double of_ones = product_of_sums(factors, r, request.mode);
            std::for_each(model.gradient[r], model.gradient[r] + model.gradient.columns,
                          [&](double& x) { x += of_ones; });
        }
    }

    void least_squares(const Factors& factors, Request request, Quadratic& model) {
        const Index rank = problem_.rank;
        const View<double>& gradient = model.gradient;
        hadamard([&](Index mode) { return gram_of(factors, mode); }, length(factors), request.mode, -1, gram_);
        parts_.cells->contract(factors, {request.mode, Output::mttkrp, request.in_float32}, gradient, {});
        multiply(gradient, plain<double>(gram_), factors[request.mode].values(), Into::subtract);
        combine<double>(gradient, -1, gradient, 0, gradient);
        model.per_row = parts_.gaps != nullptr;
        if (!model.per_row) {
            model.curvature = gram_;
            return;
        }
        Matrix<double>& of_gaps = modes_[request.mode].gaps_gradient;
        of_gaps.reshape(rank, gradient.columns);
        model.curvature.reshape(packed_size(rank), gradient.columns);
        parts_.gaps->contract(factors, {request.mode, Output::hessian, request.in_float32}, of_gaps, model.curvature);
        combine<double>(gradient, 1, gradient, -1, of_gaps);
        // A column that lives in the missing cells alone would be left with rounding for its curvature.
        constexpr double margin = 100;
        const double rounding =
            margin * (request.in_float32 ? std::numeric_limits<float>::epsilon() : problem_.policy.tolerance.epsilon);
        for_each_second(Output::hessian, rank, [&](Index slot, Index r, Index s) {
            const double least = r == s ? rounding * gram_[r][r] : -infinity;
            for (Index i = 0; i < gradient.columns; ++i) {
                model.curvature[slot][i] = std::max(gram_[r][s] - model.curvature[slot][i], least);
            }
        });
    }

    // Where a loss is infinite at zero, its curvature falls as the model rises. So the model's margin divides them.
    const View<double>& weighted_gram_of(const Factors& factors, Index mode) {
        constexpr double least_margin = 1e-9;  // as a share of the greatest
        PerMode& own = modes_[mode];
        const View<double>& factor = factors[mode].values();
        own.weighted.reshape(factor.rows + 1, factor.columns);
        own.weighted_gram.reshape(factor.rows, factor.rows);
        double* weights = own.weighted[factor.rows];
        std::fill_n(weights, factor.columns, problem_.avoids_zero ? 0.0 : 1.0);
        for (Index r = 0; r < factor.rows && problem_.avoids_zero; ++r) {
            combine(weights, factor.columns, 1.0, weights, product_of_sums(factors, r, mode), factor[r]);
        }
        const double greatest = std::max(*std::max_element(weights, weights + factor.columns), least_weight);
        for (Index i = 0; i < factor.columns; ++i) {
            weights[i] = problem_.modes[mode].row_weights[i] / std::max(weights[i] / greatest, least_margin);
        }
        for (Index r = 0; r < factor.rows; ++r) {
            multiply_elements(own.weighted[r], factor.columns, weights, factor[r]);
        }
        inner_products(own.weighted_gram, own.weighted.some_rows(0, factor.rows), factor);
        return own.weighted_gram;
    }

    // The least multiple of the shared curvature for each row, whose diagonal is nowhere below the row's own.
    static const double* multiples_above(const View<double>& diagonals, const View<double>& shared,
                                         Matrix<double>& multiples) {
        multiples.reshape(1, diagonals.columns);
        multiples.fill(least_weight);
        for (Index r = 0; r < diagonals.rows; ++r) {
            const double inverse = 1 / std::max(shared[r][r], least_weight);
            for (Index i = 0; i < diagonals.columns; ++i) {
                multiples[0][i] = std::max(multiples[0][i], inverse * diagonals[r][i]);
            }
        }
        return multiples[0];
    }

    const Problem& problem_;
    Parts parts_;
    std::vector<PerMode> modes_;
    Matrix<double> gram_;
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
