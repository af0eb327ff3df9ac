// `Backend.update`, for the solvers in Python: one factor of every restart.
#pragma once

#include "base/nnls.hpp"
#include "solvers/sweep.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

class BatchUpdate {
  public:
    void run(const Cone& cone, const UpdateBatch& batch, Index restart) {
        const Index rank = batch.rank;
        const auto read = [&](Reals stack, Matrix<double>& matrix) -> const View<double>* {
            if (!stack) {
                return nullptr;
            }
            matrix.reshape(rank, cone.size);
            matrix.read(stack, restart);
            return &matrix;
        };
        const auto number = [&](Reals vector) {
            double value = 0;
            vector.read(restart, 1, &value);
            return value;
        };
        read(batch.factor, old_);
        read(batch.gradient, model_.gradient);
        model_.per_row = batch.per_row;
        model_.curvature.reshape(batch.per_row ? packed_size(rank) : rank, batch.per_row ? cone.size : rank);
        model_.curvature.read(batch.curvature, restart);
        out_ = old_;
        Move move;
        move.sweeps = batch.sweeps;
        move.step = number(batch.step);
        move.previous = read(batch.previous, previous_);
        move.momentum_before = batch.momentum_before ? number(batch.momentum_before) : 0.0;
        move.momentum_after = batch.momentum_after ? std::optional(number(batch.momentum_after)) : std::nullopt;
        move.lower = read(batch.lower, lower_);
        solved_.reshape(batch.solved ? rank : 0, cone.size);
        move.solved = batch.solved ? &solved_ : nullptr;
        move.is_single = batch.out.is_single;
        if (batch.is_exact) {
            solve_rows(cone.is_signed, move);
            move = {};
        }
        batch.change[restart] = sweeper_.update(cone, model_, move, old_, out_);
        out_.write(batch.out, restart);
        solved_.write(batch.solved, restart);
    }

  private:
    struct RowSpace {
        ActiveSet solver;
        std::vector<double> curvature;
        std::vector<double> gradient;
        std::vector<double> point;
    };

    // Move each row by `step` of the way to its exact minimiser above the lower bound.
    void solve_rows(bool is_signed, const Move& move) {
        const Index rank = old_.rows;
        const auto nanoseconds = static_cast<double>(old_.columns * rank * rank * (20 + rank));
        parallel_for(old_.columns, nanoseconds, row_spaces_, [&](Index i, RowSpace& row) {
            row.curvature.resize(rank * rank);
            row.gradient.resize(rank);
            row.point.resize(rank);
            const auto lower = [&](Index r) { return move.lower != nullptr ? (*move.lower)[r][i] : 0.0; };
            for (Index r = 0; r < rank; ++r) {
                row.gradient[r] = model_.gradient[r][i];
                row.point[r] = old_[r][i] - lower(r);
                for (Index s = 0; s < rank; ++s) {
                    row.curvature[r * rank + s] =
                        model_.per_row ? model_.curvature[packed_index(rank, r, s)][i] : model_.curvature[r][s];
                }
            }
            row.solver.solve(row.curvature.data(), row.gradient.data(), rank, is_signed ? rank : 0, row.point.data());
            for (Index r = 0; r < rank; ++r) {
                out_[r][i] = (1 - move.step) * old_[r][i] + move.step * (row.point[r] + lower(r));
            }
        });
        if (move.is_single) {
            round_to_single(out_);
        }
    }

    Quadratic model_;
    Matrix<double> old_;
    Matrix<double> previous_;
    Matrix<double> lower_;
    Matrix<double> solved_;
    Matrix<double> out_;
    Sweeper sweeper_;
    std::vector<RowSpace> row_spaces_;
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
