// The posterior of each row of a pooled mode. Rows lie along the lanes, so each step of an inversion serves
// several. A row whose mean would be negative is then solved alone.
#pragma once

#include "base/nnls.hpp"
#include "solvers/sweep.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

// A packed symmetric matrix is replaced by its inverse. `Number` is a double or a vector. Returns its determinant.
template <class Number>
Number invert_packed(Number* matrix, Index rank) {
    Number determinant(1);
    for (Index k = 0; k < rank; ++k) {  // the sweep operator (Goodnight 1979), which leaves the inverse's negative
        const Number inverse = 1.0 / matrix[k];
        determinant *= matrix[k];
        for (Index r = 0; r < rank; ++r) {
            const Number scaled = matrix[packed_index(rank, r, k)] * inverse;
            for (Index s = 0; s <= r && r != k; ++s) {
                if (s != k) {
                    matrix[packed_index(rank, r, s)] -= scaled * matrix[packed_index(rank, s, k)];
                }
            }
        }
        for (Index r = 0; r < rank; ++r) {
            matrix[packed_index(rank, r, k)] *= inverse;
        }
        matrix[k] = -inverse;
    }
    std::transform(matrix, matrix + packed_size(rank), matrix, std::negate<>());
    return determinant;
}

class RowPosteriors {
  public:
    // `model` has each row's whole quadratic, with the prior's part. `rows` move to its least points, and `covariances`
    // get `variance` times its inverse curvatures. Returns the sum of their log-determinants.
    double solve(const Quadratic& model, double variance, bool is_signed, const View<double>& rows,
                 const View<double>& covariances) {
        const Index rank = rows.rows;
        const Index vectors = divide_up(rows.columns, lanes<double>);
        logarithms_.assign(vectors, 0.0);
        parallel_for(divide_up(vectors, vectors_per_task), static_cast<double>(rows.columns * rank * rank * rank),
                     spaces_, [&](Index task, Space& space) {
                         for (Index vector = task * vectors_per_task;
                              vector < std::min(vectors, (task + 1) * vectors_per_task); ++vector) {
                             logarithms_[vector] = solve_lanes(model, variance, is_signed, rows, covariances,
                                                               vector * lanes<double>, space);
                         }
                     });
        return std::accumulate(logarithms_.begin(), logarithms_.end(), 0.0);
    }

  private:
    static constexpr Index vectors_per_task = 64;

    struct Space {
        std::vector<Wide, xsimd::aligned_allocator<Wide, 64>> inverse;
        Matrix<double> least;  // (rank + 1, lanes): the unconstrained least points, above the determinants
        ActiveSet solver;
        std::vector<double> row;
    };

    static double solve_lanes(const Quadratic& model, double variance, bool is_signed, const View<double>& rows,
                              const View<double>& covariances, Index first, Space& space) {
        const Index rank = rows.rows;
        const Index count = std::min(lanes<double>, rows.columns - first);
        space.inverse.resize(packed_size(rank));
        space.least.reshape(rank + 1, lanes<double>);
        double logarithm = 0;
        Wide scale(0);  // of the curvature; dividing by it keeps the determinant in range
        for (Index r = 0; r < rank; ++r) {
            scale += load(model.curvature[r] + first) / static_cast<double>(rank);
        }
        const Wide shrink = xsimd::select(scale > Wide(0), 1.0 / scale, Wide(0));  // zero in the padding
        for (Index slot = 0; slot < packed_size(rank); ++slot) {
            space.inverse[slot] = xsimd::select(scale > Wide(0), load(model.curvature[slot] + first) * shrink,
                                                Wide(slot < rank ? 1.0 : 0.0));
        }
        store(space.least[rank], invert_packed(space.inverse.data(), rank));
        for (Index r = 0; r < rank; ++r) {
            Wide descent(0);
            for (Index s = 0; s < rank; ++s) {
                descent = fma(space.inverse[packed_index(rank, r, s)], load(model.gradient[s] + first), descent);
            }
            store(space.least[r], load(rows[r] + first) - shrink * descent);
        }
        for (Index slot = 0; slot < packed_size(rank); ++slot) {
            store(covariances[slot] + first, variance * shrink * space.inverse[slot]);
        }
        for (Index lane = 0; lane < count; ++lane) {
            logarithm +=
                static_cast<double>(rank) * std::log(variance * shrink.get(lane)) - std::log(space.least[rank][lane]);
            take_least_point(model, is_signed, rows, first + lane, space);
        }
        return logarithm;
    }

    static void take_least_point(const Quadratic& model, bool is_signed, const View<double>& rows, Index i,
                                 Space& space) {
        const Index rank = rows.rows;
        space.row.resize(rank * (rank + 2));
        double* point = space.row.data();
        double* gradient = point + rank;
        double* curvature = gradient + rank;
        for (Index r = 0; r < rank; ++r) {
            point[r] = space.least[r][i % lanes<double>];
        }
        if (!is_signed && *std::min_element(point, point + rank) < 0) {
            for (Index r = 0; r < rank; ++r) {
                point[r] = rows[r][i];
                gradient[r] = model.gradient[r][i];
                for (Index s = 0; s < rank; ++s) {
                    curvature[r * rank + s] = model.curvature[packed_index(rank, r, s)][i];
                }
            }
            space.solver.solve(curvature, gradient, rank, 0, point);
        }
        for (Index r = 0; r < rank; ++r) {
            rows[r][i] = point[r];
        }
    }

    std::vector<double> logarithms_;
    std::vector<Space> spaces_;
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
