#include "bindings/reader.hpp"

#include <nanobind/stl/shared_ptr.h>
#include <nanobind/stl/string.h>

#include <numeric>
#include <stdexcept>

namespace ndtorch {
namespace {

template <class Value>
Value field(nb::handle record, const char* name) {
    return nb::cast<Value>(record.attr(name));
}

Index product_of(const Shape& shape) {
    return std::accumulate(shape.begin(), shape.end(), Index{1}, std::multiplies<>());
}

Index count_of(nb::handle sequence) { return static_cast<Index>(nb::len(sequence)); }

}  // namespace

void Reader::require(bool holds, const char* otherwise) {
    if (!holds) {
        throw std::invalid_argument(otherwise);
    }
}

Shape Reader::shape_of(nb::handle array, Index dimensions) {
    Shape shape;
    for (const nb::handle size : array.attr("shape")) {
        shape.push_back(nb::cast<Index>(size));
        require(shape.back() >= 0, "a size is negative");
    }
    require(dimensions < 0 || length(shape) == dimensions, "an array has the wrong number of dimensions");
    return shape;
}

Index Reader::rows_of(nb::handle array) { return shape_of(array).at(0); }

const Reader::Array& Reader::hold(nb::handle array, const Shape& shape, Access access) {
    Array found;
    nb::ndarray<nb::c_contig, nb::device::cpu> writable;
    if (access == Access::write) {
        require(nb::try_cast(array, writable, false) && writable.is_valid(), "expected a writable, contiguous array");
        found = Array(writable);
    } else {
        require(nb::try_cast(array, found, false) && found.is_valid(), "expected a contiguous array");
    }
    const std::int64_t* sizes = found.shape_ptr();
    require(std::equal(shape.begin(), shape.end(), sizes, sizes + found.ndim()), "an array has the wrong shape");
    require(reinterpret_cast<std::uintptr_t>(found.data()) % found.itemsize() == 0, "an array is not aligned");
    return held_.emplace_back(std::move(found));
}

Reals Reader::reals(nb::handle array, const Shape& shape, Access access) {
    const Array& found = hold(array, shape, access);
    const bool is_single = found.dtype() == nb::dtype<float>();
    require(is_single || found.dtype() == nb::dtype<double>(), "expected float32 or float64");
    return {const_cast<void*>(found.data()), is_single};
}

Reals Reader::optional_reals(nb::handle array, const Shape& shape, Access access) {
    return array.is_none() ? Reals{} : reals(array, shape, access);
}

std::vector<Index> Reader::integers(nb::handle array) {
    const Shape shape = shape_of(array);
    const std::int64_t* first = exactly<std::int64_t>(array, shape);
    return {first, first + product_of(shape)};
}

std::vector<double> Reader::numbers(nb::handle array, const Shape& shape) {
    const double* first = exactly<double>(array, shape);
    return {first, first + product_of(shape)};
}

std::vector<Edge> Reader::edges(nb::handle array) {
    const Index count = shape_of(array, 2)[1];
    const std::int64_t* ends = exactly<std::int64_t>(array, {2, count});
    std::vector<Edge> edges(count);
    for (Index edge = 0; edge < count; ++edge) {
        edges[edge] = {static_cast<Index>(ends[edge]), static_cast<Index>(ends[count + edge])};
    }
    return edges;
}

FactorBatch Reader::factors(nb::handle arrays, const Shape& sizes, Access access) {
    const Shape first = shape_of(arrays[0], 3);
    require(first[1] > 0, "the rank must be positive");
    FactorBatch batch{{}, first[0], first[1]};
    batch.modes = like(arrays, batch, sizes, access);
    return batch;
}

std::vector<Reals> Reader::like(nb::handle arrays, const FactorBatch& factors, const Shape& sizes, Access access) {
    require(count_of(arrays) == length(sizes), "expected one array per mode");
    std::vector<Reals> modes(sizes.size());
    for (Index mode = 0; mode < length(sizes); ++mode) {
        modes[mode] = reals(arrays[mode], {factors.restarts, factors.rank, sizes[mode]}, access);
    }
    return modes;
}

Rows Reader::rows(nb::handle values, nb::handle weights, nb::handle out, bool nonnegative) {
    const Shape shape = shape_of(values, 2);
    require(shape[1] > 0, "rows must not be empty");
    const Rows rows{reals(values, shape),
                    optional_reals(weights, shape),
                    optional_reals(out, shape, Access::write),
                    shape[0],
                    shape[1],
                    nonnegative};
    require(!rows.out || rows.out.is_single == rows.values.is_single, "the result must have the dtype of the rows");
    return rows;
}

LossName Reader::loss(nb::handle record) {
    return {field<std::string>(record, "name"), field<double>(record, "parameter")};
}

Policy Reader::policy(nb::handle record) {
    Policy policy{};
    const nb::object tolerance = record.attr("tolerance");
    policy.tolerance = {field<double>(tolerance, "relative"), field<double>(tolerance, "floor"),
                        field<double>(tolerance, "epsilon"), field<double>(tolerance, "magnitude")};
    policy.patience = field<Index>(record, "patience");
    policy.greatest_component = field<double>(record, "greatest_component");
    policy.has_majorizer = field<bool>(record, "has_majorizer");
    policy.sums_changes = field<bool>(record, "sums_changes");
    policy.checks_drift = field<bool>(record, "checks_drift");
    policy.is_variational = field<bool>(record, "is_variational");
    policy.rebalances = field<bool>(record, "rebalances");
    policy.may_approximate = field<bool>(record, "may_approximate");
    policy.has_float32_objective = field<bool>(record, "has_float32_objective");
    policy.has_tucker_core = field<bool>(record, "has_tucker_core");
    const auto kronecker = field<int>(record, "kronecker");
    require(kronecker >= 0 && kronecker <= static_cast<int>(Kronecker::alternating), "no such use of an approximation");
    policy.kronecker = static_cast<Kronecker>(kronecker);
    if (const nb::object work = record.attr("work"); !work.is_none()) {
        policy.work = {field<double>(work, "block_descent"), field<double>(work, "lm_iteration"),
                       field<double>(work, "lm_step"), field<Index>(work, "warm_up")};
    }
    if (!record.attr("early_exchanges_from").is_none()) {
        policy.early_exchanges_from = field<Index>(record, "early_exchanges_from");
    }
    return policy;
}

Control* Reader::controls(nb::handle table, Index restarts) {
    return reinterpret_cast<Control*>(exactly<double>(table, {restarts, control_length}, Access::write));
}

Cone Reader::cone(nb::handle record) {
    Cone cone{field<Index>(record, "size"), nullptr, field<bool>(record, "signed"), {}};
    require(cone.size > 0, "a mode must not be empty");
    if (!record.attr("projector").is_none()) {
        cone.projector = field<SharedProjector>(record, "projector");
        require(cone.projector->size() == cone.size, "the projector is of another size");
    }
    if (const Index known = rows_of(record.attr("rays")); known > 0) {
        cone.rays = numbers(record.attr("rays"), {known, cone.size});
    }
    return cone;
}

Csr Reader::csr(nb::handle record, const Shape& shape, Index mode) {
    const Index count = rows_of(record.attr("values"));
    const Index others = length(shape) - 1;
    const Csr cells{exactly<std::int64_t>(record.attr("starts"), {shape[mode] + 1}),
                    exactly<std::int32_t>(record.attr("others"), {others, count}),
                    reals(record.attr("values"), {count}), optional_reals(record.attr("weights"), {count}), count};
    const std::int64_t* last = cells.starts + shape[mode];
    require(cells.starts[0] >= 0 && *last <= count && std::is_sorted(cells.starts, last + 1),
            "the starts are not in order");
    const auto rows = static_cast<std::uint32_t>(
        std::min<Index>(std::accumulate(shape.begin(), shape.end(), -shape[mode]), INT32_MAX));
    std::uint32_t any_outside = 0;
    for (Index i = 0; i < others * count; ++i) {
        any_outside |= static_cast<std::uint32_t>(static_cast<std::uint32_t>(cells.others[i]) >= rows);
    }
    require(any_outside == 0, "a cell's index lies outside the tensor");
    return cells;
}

Data Reader::data(nb::handle record) {
    Data data{shape_of(record), std::nullopt, {}, field<bool>(record, "absent_are_zeros")};
    const Shape& shape = data.shape;
    require(!shape.empty() && *std::min_element(shape.begin(), shape.end()) > 0, "a tensor must not be empty");
    if (const nb::object dense = record.attr("dense"); !dense.is_none()) {
        Shape stacked = shape;
        stacked.insert(stacked.begin(), rows_of(dense.attr("values")));
        require(stacked[0] > 0, "there must be a tensor");
        data.dense = {reals(dense.attr("values"), stacked), optional_reals(dense.attr("weights"), shape), stacked[0],
                      field<double>(dense, "scale")};
    }
    const nb::object sparse = record.attr("sparse");
    require(count_of(sparse) == 0 || count_of(sparse) == length(shape), "expected one entry per mode");
    bool has_cells = data.dense.has_value();
    for (Index mode = 0; mode < count_of(sparse); ++mode) {
        data.sparse.push_back(sparse[mode].is_none() ? std::nullopt : std::optional(csr(sparse[mode], shape, mode)));
        has_cells |= data.sparse.back().has_value();
    }
    require(has_cells, "there must be dense or stored cells");
    return data;
}

Compressed Reader::compressed(nb::handle record, const Shape& shape) {
    Compressed given{shape_of(record.attr("core"), length(shape)), {}, {}, {}};
    given.core = reals(record.attr("core"), given.shape);
    require(product_of(given.shape) > 0, "a core must not be empty");
    for (Index mode = 0; mode < length(shape); ++mode) {
        given.bases.push_back(optional_reals(record.attr("bases")[mode], {given.shape[mode], shape[mode]}));
        given.residuals.push_back(
            optional_reals(record.attr("residuals")[mode], {product_of(given.shape) / given.shape[mode], shape[mode]}));
        require(given.bases.back() || given.shape[mode] == shape[mode], "a compressed mode needs a basis");
    }
    return given;
}

Problem Reader::problem(nb::handle record) {
    Problem problem{};
    problem.policy = policy(record.attr("policy"));
    Index free = 0;
    for (const nb::handle given : record.attr("modes")) {
        Mode mode{cone(given.attr("cone")),   field<bool>(given, "is_free"), field<double>(given, "l1"),
                  field<double>(given, "l2"), field<Index>(given, "sweeps"), {}};
        if (problem.policy.kronecker != Kronecker::never) {
            mode.row_weights = numbers(given.attr("row_weights"), {mode.cone.size});
        }
        free += mode.is_free ? 1 : 0;
        problem.modes.push_back(std::move(mode));
    }
    problem.rank = field<Index>(record, "rank");
    problem.split = field<Index>(record, "split");
    require(free > 0 && problem.rank > 0, "there must be something to fit");
    require(problem.split > 0 && problem.split <= length(problem.modes), "the split must follow a mode");
    problem.is_single = field<bool>(record, "is_single");
    problem.is_least_squares = field<bool>(record, "is_least_squares");
    problem.avoids_zero = field<bool>(record, "avoids_zero");
    if (!record.attr("compressed").is_none()) {
        require(problem.is_least_squares, "only least squares has a core");
        problem.compressed = compressed(record.attr("compressed"), sizes_of(problem));
    }
    if (const nb::object given = record.attr("pooling"); !given.is_none()) {
        const auto mode = field<Index>(given, "mode");
        require(mode >= 0 && mode < length(problem.modes), "there is no such mode to pool");
        const Index terms = rows_of(given.attr("regressors"));
        problem.pooling = {mode,
                           field<double>(given, "cells"),
                           field<double>(given, "floor"),
                           field<double>(given, "least_loss"),
                           terms,
                           reals(given.attr("regressors"), {terms, problem.modes[mode].cone.size})};
    }
    return problem;
}

UpdateBatch Reader::update(nb::handle record, const Cone& cone) {
    UpdateBatch batch{};
    const Shape given = shape_of(record.attr("factor"), 3);
    const Index restarts = batch.restarts = given[0];
    const Index rank = batch.rank = given[1];
    const Shape shape{restarts, rank, cone.size};
    batch.per_row = field<bool>(record, "per_row");
    batch.sweeps = field<Index>(record, "sweeps");
    batch.is_exact = field<bool>(record, "is_exact");
    batch.factor = reals(record.attr("factor"), shape);
    batch.gradient = reals(record.attr("gradient"), shape);
    batch.curvature = reals(record.attr("curvature"), batch.per_row ? Shape{restarts, packed_size(rank), cone.size}
                                                                    : Shape{restarts, rank, rank});
    batch.step = reals(record.attr("step"), {restarts});
    batch.previous = optional_reals(record.attr("previous"), shape);
    batch.momentum_before = optional_reals(record.attr("momentum_before"), {restarts});
    batch.momentum_after = optional_reals(record.attr("momentum_after"), {restarts});
    batch.lower = optional_reals(record.attr("lower"), shape);
    batch.out = reals(record.attr("out"), shape, Access::write);
    batch.solved = optional_reals(record.attr("solved"), shape, Access::write);
    batch.change = exactly<double>(record.attr("change"), {restarts}, Access::write);
    require(batch.previous || !(batch.momentum_before || batch.momentum_after), "momentum needs a previous factor");
    require(!batch.is_exact || cone.is_separable(), "only an unordered mode is solved row by row");
    return batch;
}

StateBatch Reader::state(nb::handle record, const Problem& problem) {
    const Shape sizes = sizes_of(problem);
    StateBatch state{};
    state.factors = factors(record.attr("factors"), sizes, Access::write);
    require(state.factors.rank == problem.rank, "the factors are of another rank");
    state.previous = like(record.attr("own")["previous"], state.factors, sizes, Access::write);
    state.random_columns = like(record.attr("random_columns"), state.factors, sizes, Access::read);
    if (problem.policy.work) {
        state.multipliers = like(record.attr("own")["multipliers"], state.factors, sizes, Access::write);
    }
    if (problem.pooling) {
        const auto array = [&](const char* name, Shape shape) {
            shape.insert(shape.begin(), state.factors.restarts);
            return exactly<double>(record.attr("own")[name], shape, Access::write);
        };
        const Shape prior{problem.pooling->terms + problem.rank, problem.rank};
        state.pool = {array("prior", prior), array("previous_prior", prior), array("variance", {}), array("loss", {}),
                      array("posterior", {packed_size(problem.rank), sizes[problem.pooling->mode]})};
    }
    state.ids = exactly<std::int64_t>(record.attr("ids"), {state.factors.restarts});
    state.controls = controls(record.attr("controls"), state.factors.restarts);
    return state;
}

LmBatch Reader::lm_batch(nb::handle record, const Problem& problem) {
    const Shape sizes = sizes_of(problem);
    LmBatch batch{};
    batch.factors = factors(record.attr("factors"), sizes, Access::write);
    require(batch.factors.rank == problem.rank, "the factors are of another rank");
    batch.multipliers = like(record.attr("multipliers"), batch.factors, sizes, Access::write);
    batch.gradients = like(record.attr("gradients"), batch.factors, sizes, Access::read);
    if (!problem.is_least_squares) {
        batch.diagonals = like(record.attr("diagonals"), batch.factors, sizes, Access::read);
    }
    batch.controls = controls(record.attr("controls"), batch.factors.restarts);
    return batch;
}

}  // namespace ndtorch
