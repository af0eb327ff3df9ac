// What the bindings ask of the vector kernels. Those are a library of their own for each instruction set.
//
// Unless stated, a factor is (restarts, rank, size).
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/threads.hpp"
#include "control/control.hpp"
#include "data/cells.hpp"
#include "orders/cone.hpp"
#include "orders/rows.hpp"

namespace ndtorch {

struct FactorBatch {
    std::vector<Reals> modes;
    Index restarts;
    Index rank;
};

// As `Quadratic`, `Move` and `Update` in _backends/interface.py.
struct UpdateBatch {
    Index restarts;
    Index rank;
    Reals factor;
    Reals gradient;
    Reals curvature;
    bool per_row;
    Index sweeps;
    bool is_exact;  // whether each row is solved by the active-set method, in place of sweeps
    Reals step;
    Reals previous;
    Reals momentum_before;
    Reals momentum_after;
    Reals lower;
    Reals out;
    Reals solved;
    double* change;
};

// (columns, before * size * after), to be contracted with (columns, before) and (columns, after).
struct TtvBatch {
    Reals partial;
    Reals before;
    Reals after;
    Reals out;
    Index columns;
    Index before_count;
    Index size;
    Index after_count;
};

struct Mode {
    Cone cone;
    bool is_free;
    double l1;
    double l2;
    Index sweeps;
    std::vector<double> row_weights;  // for the Kronecker approximation; their product stands in for the cells' weights
};

// As `Compressed` in _operands/compression.py.
struct Compressed {
    std::vector<Index> shape;
    Reals core;
    std::vector<Reals> bases;      // (directions, size)
    std::vector<Reals> residuals;  // (cells of the core's other modes, size), for a mode longer than the core
};

// As `Pooling` in _solvers/pooling.py.
struct Pooling {
    Index mode;
    double cells;
    double floor;
    double least_loss;
    Index terms;
    Reals regressors;  // (terms, size), orthonormal in the mean
};

struct Problem {
    std::vector<Mode> modes;
    Index rank;
    Index split;  // the modes before and after it share a partial contraction
    Policy policy;
    bool is_single;         // whether factors are kept in float32
    bool is_least_squares;  // whether a mode's quadratic is exact and cheap
    bool avoids_zero;       // whether the loss may be infinite at a model of zero
    std::optional<Compressed> compressed;
    std::optional<Pooling> pooling;
};

inline std::vector<Index> sizes_of(const Problem& problem) {
    std::vector<Index> shape;
    shape.reserve(problem.modes.size());
    for (const Mode& mode : problem.modes) {
        shape.push_back(mode.cone.size);
    }
    return shape;
}

// As `PoolState` in _solvers/pooling.py.
struct PoolBatch {
    double* prior;
    double* previous_prior;
    double* variance;
    double* loss;
    double* posterior;
};

// As `State` in _solvers/state.py.
struct StateBatch {
    FactorBatch factors;
    std::vector<Reals> previous;
    std::vector<Reals> random_columns;
    std::vector<Reals> multipliers;  // if it takes Levenberg-Marquardt steps
    std::optional<PoolBatch> pool;
    const std::int64_t* ids;
    Control* controls;
};

// Where Levenberg-Marquardt steps begin, for the loop in Python. The factors, multipliers and controls are updated.
struct LmBatch {
    FactorBatch factors;
    std::vector<Reals> multipliers;
    std::vector<Reals> gradients;
    std::vector<Reals> diagonals;  // of each row's Hessian; none for least squares
    Control* controls;
};

// Every running restart goes on until the first of these.
struct Limits {
    Index iterations;  // in this call
    Index last;        // iteration of its own count
    double seconds;
};

// Whole iterations for one problem. It keeps its workspaces from call to call.
class Loop {
  public:
    virtual ~Loop() = default;

    // `changes` is (restarts, limits.iterations), and gets each iteration's change in loss.
    virtual void advance(const StateBatch& state, const Limits& limits, double* changes) = 0;

    // After the problem's work or its Tucker core has changed. The copies of the data stay.
    virtual void renew() = 0;
};

class Kernels {
  public:
    virtual ~Kernels() = default;

    virtual void use(const Threads& threads) const = 0;

    // `out` is (restarts, rank + second_height, size). Absent zeros are left out, and so is the term of a zero.
    virtual void contract(const Data& data, const LossName& loss, const FactorBatch& factors, Request request,
                          Reals out) const = 0;
    virtual void sum_loss(const Data& data, const LossName& loss, const FactorBatch& factors, double* out) const = 0;
    virtual bool has_float32_value(const LossName& loss) const = 0;
    virtual void ttv(const TtvBatch& batch) const = 0;
    virtual void update(const Cone& cone, const UpdateBatch& batch) const = 0;
    virtual void levenberg_marquardt(const Problem& problem, const LmBatch& batch) const = 0;

    // Unweighted chains. The work is quadratic in their length.
    virtual void project_short_chains(const Rows& rows, double sign) const = 0;

    // The problem and the data must outlive it.
    virtual std::unique_ptr<Loop> loop(const Problem& problem, const Data& data, const LossName& loss) const = 0;
};

}  // namespace ndtorch
