// What the bindings ask of the vector kernels, which are compiled once for each instruction set.
//
// Unless stated, a factor is (restarts, rank, size). A symmetric matrix is packed as its diagonal, and then (1, 0),
// (2, 0), (2, 1), (3, 0) and so on.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "orders/rows.hpp"
#include "schedule.hpp"

namespace ndtorch {

constexpr Index pair_count(Index rank) { return rank * (rank + 1) / 2; }

constexpr Index pair_slot(Index rank, Index r, Index s) {
    const Index high = std::max(r, s);
    return r == s ? r : rank + high * (high - 1) / 2 + std::min(r, s);
}

// One of the formulas in kernels/losses.hpp.
struct LossName {
    std::string formula;
    double parameter;
};

struct DenseCells {
    Reals values;   // (tensors, *shape): one for all restarts, or one for each
    Reals weights;  // optional, and the same for all
    Index tensors;
    double scale;  // what the values are still to be multiplied by
};

// Listed cells, sorted by their index in one mode.
struct Segments {
    const std::int64_t* starts;  // (size + 1,): where each element's cells begin
    const std::int32_t* others;  // (other modes, count): rows of those modes' factors, laid end to end
    Reals values;
    Reals weights;  // optional
    Index count;
};

// With both kinds of cells, the listed ones are the gaps of the dense ones, and their terms are taken away.
struct Data {
    std::vector<Index> shape;
    std::optional<DenseCells> dense;
    std::vector<std::optional<Segments>> listed;  // per mode, or empty
    bool absent_are_zeros = false;
};

// What a pass over the cells gives for one mode: a first result that is like the factor, and perhaps a second.
enum class Output : std::uint8_t {
    mttkrp,    // of the data
    gradient,  // of the loss
    diagonal,  // the gradient, and the diagonal of each row's curvature
    pairs,     // the gradient, and each row's packed curvature
    majorant,  // the numerator and denominator of a multiplicative update
};

constexpr Index second_height(Output output, Index rank) {
    if (output == Output::pairs) {
        return pair_count(rank);
    }
    return output == Output::diagonal || output == Output::majorant ? rank : 0;
}

struct Request {
    Index mode;
    Output output;
    bool is_rough;  // whether float32 will do, and a curvature from a moment ago
};

struct FactorBatch {
    std::vector<Reals> modes;
    Index restarts;
    Index rank;
};

// The set that a factor's columns lie in. The first columns may be known, and each of those lies on its ray.
struct Cone {
    Index size;
    SharedProjector projector;  // null if there is no order
    bool is_signed;
    std::vector<double> rays;  // (known columns, size)

    Index known() const { return length(rays) / size; }
    bool is_separable() const { return !projector && rays.empty(); }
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
struct FoldBatch {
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
    std::vector<double> row_weights;  // if their product over the modes can stand in for the cells' weights
};

// As `Compressed` in _operands/compression.py.
struct Compressed {
    std::vector<Index> shape;
    Reals core;
    std::vector<Reals> bases;  // (directions, size)
    std::vector<Reals> arms;   // (cells of the core's other modes, size), for a mode longer than the core
};

// As `Tolerance` in _solvers/acceptance.py.
struct Tolerance {
    double relative;
    double floor;
    double epsilon;
    double magnitude;
};

// As `Pooling` in _solvers/pooling.py.
struct Pooling {
    Index mode;
    double cells;
    double floor;
    double least_loss;
};

struct Problem {
    std::vector<Mode> modes;
    Index rank;
    Index split;  // the modes before and after it share a partial contraction
    Tolerance tolerance;
    bool is_single;            // whether factors are kept in float32
    bool is_least_squares;     // whether a mode's quadratic is exact and cheap
    bool sums_changes;         // whether the objective is the running sum of those quadratics' values
    bool avoids_zero;          // whether the loss may be infinite at a model of zero
    bool may_be_rough;         // whether curvature, and the gradient in float32, may be approximate far from the end
    std::optional<Work> work;  // if it takes joint steps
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

// As `JointState` in _solvers/gn.py.
struct JointBatch {
    std::vector<Reals> multipliers;
    double* damping;
    double* inner_steps;
    double* schedule;
};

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
    std::vector<Reals> spare;
    std::optional<JointBatch> joint;
    std::optional<PoolBatch> pool;
    const std::int64_t* ids;
    double* objective;
    double* measured;
    double* momentum;
    double* next_momentum;
    double* step;
    std::int64_t* stalls;
    std::int64_t* revivals;
    std::int64_t* doubts;
    std::int64_t* n_iter;
    bool* converged;
};

// Where joint steps begin, for the solver in Python. The factors, multipliers, damping and schedule are updated.
struct ProposalBatch {
    FactorBatch factors;
    JointBatch joint;
    std::vector<Reals> gradients;
    std::vector<Reals> diagonals;  // of each row's curvature; none for least squares
    const double* objective;
    const bool* is_settled;  // whether it neither stalls nor backtracks
};

// Whole iterations for one problem. It keeps its workspaces from call to call.
class Loop {
  public:
    virtual ~Loop() = default;

    // Up to `most` iterations of every running restart, or fewer if `seconds` pass. Returns how many.
    // `changes` is (restarts, most), and gets each one's change in loss.
    virtual Index advance(const StateBatch& state, Index most, double seconds, double* changes) = 0;

    // After the problem's work or its compressed core has changed. The copies of the data stay.
    virtual void renew() = 0;
};

class Kernels {
  public:
    virtual ~Kernels() = default;

    // `out` is (restarts, rank + second_height, size). Absent zeros are left out, and so is the term of a zero.
    virtual void contract(const Data& data, const LossName& loss, const FactorBatch& factors, Request request,
                          Reals out) const = 0;
    virtual void sum_loss(const Data& data, const LossName& loss, const FactorBatch& factors, double* out) const = 0;
    virtual void fold(const FoldBatch& batch) const = 0;
    virtual void update(const Cone& cone, const UpdateBatch& batch) const = 0;
    virtual void propose(const Problem& problem, const ProposalBatch& batch) const = 0;

    // Unweighted chains. The work is quadratic in their length.
    virtual void project_short_chains(const Rows& rows, double sign) const = 0;

    // The problem and the data must outlive it.
    virtual std::unique_ptr<Loop> loop(const Problem& problem, const Data& data, const LossName& loss) const = 0;
};

// Those that this build has and this processor can run, from the lowest.
std::vector<std::string> instruction_sets();
const Kernels& kernels_for(const std::string& instruction_set);

}  // namespace ndtorch
