// One factor's update: HALS sweeps over a quadratic model, with extrapolation before or after.
//
// Given the other columns, column r is least at factor - derivative / weight. The weight is the diagonal curvature, and
// the derivative is step * gradient, plus the other curvatures times the other columns' changes. The weighted
// projection of that point is the exact constrained minimiser. Rows of an unordered mode are independent, so they go in
// cached spans.
#pragma once

#include <numeric>

#include "data/factors.hpp"
#include "solvers/interface.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

// <gradient, d> + d' curvature d / 2, for a change d of one factor.
struct Quadratic {
    Matrix<double> gradient;
    Matrix<double> curvature;  // (packed, size) if `per_row`, and otherwise (rank, rank)
    bool per_row = false;
    const double* row_weights = nullptr;  // optional, for a shared curvature: they multiply each row's whole quadratic
};

struct Move {
    Index sweeps = 0;
    double step = 1;
    const View<double>* previous = nullptr;  // the point to extrapolate from
    double momentum_before = 0;
    std::optional<double> momentum_after = std::nullopt;
    const View<double>* lower = nullptr;
    const View<double>* solved = nullptr;  // gets the sweeps' own solution
    bool is_single = false;                // whether the result is rounded to float32
    bool needs_change = true;
};

// Project one column in place. One that is not finite gets a NaN, so that its step is rejected.
inline void onto_cone(const Cone& cone, Index column, Fibre fibre, Scratch& scratch) {
    double* values = fibre.values;
    if (column < cone.known()) {
        const double* ray = &cone.rays[column * cone.size];
        double along = 0;
        double square = 0;
        for (Index i = 0; i < cone.size; ++i) {
            along += fibre.weights[i] * ray[i] * values[i];
            square += fibre.weights[i] * ray[i] * ray[i];
        }
        const double scale = along <= 0 ? 0.0 : along / square;
        std::transform(ray, ray + cone.size, values, [=](double x) { return scale * x; });
    } else if (!cone.projector) {
        for (Index i = 0; i < cone.size && fibre.nonnegative; ++i) {
            values[i] = std::max(values[i], 0.0);
        }
    } else if (dot(values, values, cone.size) + dot(fibre.weights, fibre.weights, cone.size) < 1e300) {
        cone.projector->project(fibre, scratch);
    } else {
        values[0] = not_a_number;
    }
}

inline void round_to_single(const View<double>& matrix) {
    for (Index r = 0; r < matrix.rows; ++r) {
        std::transform(matrix[r], matrix[r] + matrix.columns, matrix[r],
                       [](double x) { return static_cast<float>(x); });
    }
}

// The update of a span of rows.
class SpanUpdate {
  public:
    double run(const Cone& cone, const Quadratic& model, const Move& move, const View<double>& old,
               const View<double>& out, Index first) {
        model_ = &model;
        first_ = first;
        old_ = old;
        change_.reshape_dirty(old.rows, old.columns);
        if (move.sweeps > 0 || move.momentum_after || move.lower != nullptr) {
            begin(move, out);
            for (Index sweep = 0; sweep < move.sweeps; ++sweep) {
                for (Index r = 0; r < old.rows; ++r) {
                    const bool later_have_changed = sweep > 0 || move.momentum_before != 0;
                    solve_column(cone, r, later_have_changed ? old.rows : r, move.step, out[r]);
                }
            }
            finish(cone, move, out);
        }
        return move.needs_change ? value(out) : 0.0;
    }

  private:
    static constexpr int group = 4;  // vectors at a time

    void begin(const Move& move, const View<double>& out) {
        const Index rank = old_.rows;
        weights_.reshape(model_->per_row ? rank : 1, old_.columns);
        inverses_.reshape_dirty(rank, model_->per_row ? old_.columns : 1);
        target_.reshape(1, old_.columns);
        for (Index r = 0; r < rank; ++r) {
            std::copy_n(old_[r], old_.width(), out[r]);
            const double* previous = move.momentum_before != 0 ? (*move.previous)[r] + first_ : old_[r];
            for (Index i = 0; i < old_.columns; i += lanes<double>) {
                store(change_[r] + i, move.momentum_before * (load(old_[r] + i) - load(previous + i)));
            }
            for (Index i = 0; i < old_.columns && model_->per_row; i += lanes<double>) {
                const Wide weight = at_least(load(model_->curvature[r] + first_ + i), Wide(least_weight));
                store(weights_[r] + i, weight);
                store(inverses_[r] + i, 1.0 / weight);
            }
            if (!model_->per_row) {
                inverses_[r][0] = 1 / std::max(model_->curvature[r][r], least_weight);
            }
        }
        if (model_->row_weights != nullptr) {
            std::copy_n(model_->row_weights + first_, old_.columns, weights_[0]);
        } else if (!model_->per_row) {
            weights_.fill(1);
        }
    }

    // Calls use(i, derivative) for each vector: scale * gradient[r] + the curvature times the changes of columns s <
    // stop. Column r itself must have no change, or lie beyond `stop`.
    template <bool PerRow, int Vectors, class Use>
    Index derivatives(Index start, Index r, Index stop, double scale, Use use) const {
        const View<double> curvature = model_->curvature;
        const View<double> change = change_;
        const double* gradient = model_->gradient[r] + first_;
        for (; start + (Vectors - 1) * lanes<double> < change.columns; start += Vectors * lanes<double>) {
            std::array<Wide, Vectors> sums;
            NDTORCH_UNROLL
            for (int v = 0; v < Vectors; ++v) {
                sums[v] = scale * load(gradient + start + v * lanes<double>);
            }
            for (Index s = 0; s < stop; ++s) {
                const double* second_derivatives =
                    PerRow ? curvature[packed_index(change.rows, r, s)] + first_ + start : curvature[r] + s;
                NDTORCH_UNROLL
                for (int v = 0; v < Vectors; ++v) {
                    const Wide second_derivative =
                        PerRow ? load(second_derivatives + v * lanes<double>) : Wide(*second_derivatives);
                    sums[v] = fma(second_derivative, load(change[s] + start + v * lanes<double>), sums[v]);
                }
            }
            NDTORCH_UNROLL
            for (int v = 0; v < Vectors; ++v) {
                use(start + v * lanes<double>, sums[v]);
            }
        }
        return start;
    }

    template <bool PerRow, class Use>
    NDTORCH_FLATTEN void for_each_derivative(Index r, Index stop, double scale, Use use) const {
        derivatives<PerRow, 1>(derivatives<PerRow, group>(0, r, stop, scale, use), r, stop, scale, use);
    }

    void solve_column(const Cone& cone, Index r, Index stop, double step, double* column) {
        const double* old = old_[r];
        double* change = change_[r];
        double* target = cone.is_separable() ? column : target_[0];
        const Wide floor(cone.is_separable() && !cone.is_signed ? 0.0 : -infinity);
        const auto write = [=](Index i, Wide descent) {
            const Wide least = at_least(load(old + i) - descent, floor);
            store(target + i, least);
            store(change + i, least - load(old + i));
        };
        for (Index i = 0; i < old_.columns; i += lanes<double>) {
            store(change + i, Wide(0));
        }
        const double* inverses = inverses_[r];
        if (model_->per_row) {
            for_each_derivative<true>(r, stop, step,
                                      [=](Index i, Wide derivative) { write(i, derivative * load(inverses + i)); });
        } else {
            for_each_derivative<false>(
                r, stop, step, [=, inverse = *inverses](Index i, Wide derivative) { write(i, derivative * inverse); });
        }
        if (!cone.is_separable()) {
            project_target(cone, r, column);
            combine(change, old_.columns, 1.0, column, -1.0, old);
        }
    }

    void project_target(const Cone& cone, Index r, double* column) {
        onto_cone(cone, r, {target_[0], weights_[model_->per_row ? r : 0], column, !cone.is_signed}, scratch_);
        std::copy_n(target_[0], old_.columns, column);
    }

    // Extrapolate the solution, raise it to its bound, and project it again.
    void finish(const Cone& cone, const Move& move, const View<double>& out) {
        if (move.solved != nullptr) {
            move.solved->some_columns(first_, out.columns).copy_from(out);
        }
        const double momentum = move.momentum_after.value_or(0.0);
        const Wide floor(cone.is_separable() && !cone.is_signed ? 0.0 : -infinity);
        for (Index r = 0; r < out.rows && (move.momentum_after || move.lower != nullptr); ++r) {
            double* target = cone.is_separable() ? out[r] : target_[0];
            for (Index i = 0; i < out.columns; i += lanes<double>) {
                Wide value = load(out[r] + i);
                value = momentum != 0 ? value + momentum * (value - load((*move.previous)[r] + first_ + i)) : value;
                store(target + i, at_least(value, move.lower != nullptr ? load((*move.lower)[r] + first_ + i) : floor));
            }
            if (!cone.is_separable()) {
                project_target(cone, r, out[r]);
            }
        }
        if (move.is_single) {
            round_to_single(out);
        }
    }

    double value(const View<double>& out) {
        combine<double>(change_, 1, out, -1, old_);
        Wide total(0);
        for (Index r = 0; r < out.rows; ++r) {
            const double* change = change_[r];
            const double* second_derivatives = model_->curvature[r] + (model_->per_row ? first_ : r);
            const auto add = [&](Index i, Wide derivative, Wide second_derivative) {
                total = fma(load(change + i), fma(0.5 * second_derivative, load(change + i), derivative), total);
            };
            if (model_->per_row) {
                for_each_derivative<true>(
                    r, r, 1, [&](Index i, Wide derivative) { add(i, derivative, load(second_derivatives + i)); });
            } else {
                for_each_derivative<false>(
                    r, r, 1, [&](Index i, Wide derivative) { add(i, derivative, Wide(*second_derivatives)); });
            }
        }
        return xsimd::reduce_add(total);
    }

    const Quadratic* model_ = nullptr;
    Index first_ = 0;
    View<double> old_;
    Matrix<double> change_;
    Matrix<double> weights_;
    Matrix<double> inverses_;
    Matrix<double> target_;
    Scratch scratch_;
};

class Sweeper {
  public:
    // Returns the quadratic's value at `out`. A move that does nothing leaves `out` as it is, and only values it.
    double update(const Cone& cone, const Quadratic& model, const Move& move, const View<double>& old,
                  const View<double>& out) {
        constexpr Index span_rows = 64;
        constexpr Index spans_per_task = 8;
        const Index width = cone.is_separable() ? span_rows : cone.size;
        const Index spans = divide_up(cone.size, width);
        const auto nanoseconds = 0.1 * static_cast<double>((move.sweeps + 1) * old.rows * old.rows * cone.size);
        values_.resize(spans);
        parallel_for(divide_up(spans, spans_per_task), nanoseconds, spaces_, [&](Index task, SpanUpdate& space) {
            for (Index span = task * spans_per_task; span < std::min(spans, (task + 1) * spans_per_task); ++span) {
                const Index first = span * width;
                const Index count = std::min(width, cone.size - first);
                values_[span] =
                    space.run(cone, model, move, old.some_columns(first, count), out.some_columns(first, count), first);
            }
        });
        return std::accumulate(values_.begin(), values_.end(), 0.0);
    }

  private:
    std::vector<double> values_;
    std::vector<SpanUpdate> spaces_;
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
