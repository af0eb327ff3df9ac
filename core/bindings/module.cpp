// The module ndtorch._core. Each function reads its arguments, and runs a kernel without the GIL.
// ndtorch/_core.pyi documents them.
#include <nanobind/stl/shared_ptr.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#ifdef NDTORCH_X86
#include <xsimd/config/xsimd_cpuid.hpp>
#endif

#include "base/sorting.hpp"
#include "base/threads.hpp"
#include "bindings/reader.hpp"
#include "bindings/step_control.hpp"
#include "orders/curves.hpp"

namespace ndtorch {
namespace {

using nb::handle;

// Those that this build has and this processor can run, from the lowest.
std::vector<std::string> instruction_sets() {
#if defined(__aarch64__) || defined(_M_ARM64)
    std::vector<std::string> names{"neon"};
#else
    std::vector<std::string> names{"baseline"};
#endif
#ifdef NDTORCH_X86
    const auto processor = xsimd::available_architectures();
    if (processor.has(xsimd::fma3<xsimd::avx2>{})) {
        names.emplace_back("avx2");
    }
    if (processor.has(xsimd::avx512bw{}) && processor.has(xsimd::avx512dq{}) && processor.has(xsimd::avx512cd{})) {
        names.emplace_back("avx512");
    }
#endif
    return names;
}

// ctypes gives a function as its address.
template <class Function>
Function function_at(handle address) {
    return reinterpret_cast<Function>(nb::cast<std::uintptr_t>(address));  // NOLINT(performance-no-int-to-ptr)
}

struct Engine {
    const Kernels* kernels;
    OpenMp openmp;
    int most_spinning;
    nb::object count_threads;

    Engine(handle entry, handle runtime, nb::object count)
        : kernels(function_at<const Kernels* (*)()>(entry)()),
          openmp{function_at<decltype(OpenMp::parallel)>(runtime.attr("parallel")),
                 function_at<decltype(OpenMp::get_num_threads)>(runtime.attr("get_num_threads"))},
          most_spinning(nb::cast<int>(runtime.attr("most_spinning"))),
          count_threads(std::move(count)) {}

    template <class Function>
    auto run(const Function& function, int most_threads = std::numeric_limits<int>::max()) const {
        const int team_size = nb::cast<int>(count_threads());
        const Threads threads{most_threads, team_size, team_size <= most_spinning, openmp};
        use_threads(threads);  // this module and the kernels each have a copy of that code
        kernels->use(threads);
        const nb::gil_scoped_release released;
        return function();
    }
};

Output output_named(const std::string& name) {
    for (const auto& [known, output] :
         {std::pair{"mttkrp", Output::mttkrp}, std::pair{"hessian", Output::hessian},
          std::pair{"diagonal", Output::diagonal}, std::pair{"majorant", Output::majorant}}) {
        if (name == known) {
            return output;
        }
    }
    throw std::invalid_argument("no such output");
}

void require_tensor(const Data& data, Index id) {
    Reader::require(!data.dense || data.dense->tensors == 1 || (id >= 0 && id < data.dense->tensors),
                    "a restart has no tensor");
}

void contract(const Engine& engine, handle cells, handle loss, handle factors, Index mode, const std::string& name,
              bool in_float32, handle out) {
    Reader read;
    const Data data = read.data(cells);
    const FactorBatch batch = read.factors(factors, data.shape);
    const Output output = output_named(name);
    Reader::require(!in_float32 || output != Output::majorant, "a majorant is computed in float64");
    require_tensor(data, batch.restarts - 1);
    const Reals result = read.reals(
        out, {batch.restarts, batch.rank + second_height(output, batch.rank), data.shape.at(mode)}, Access::write);
    engine.run([&, formula = Reader::loss(loss)] {
        engine.kernels->contract(data, formula, batch, {mode, output, in_float32}, result);
    });
}

void sum_loss(const Engine& engine, handle cells, handle loss, handle factors, handle out) {
    Reader read;
    const Data data = read.data(cells);
    const FactorBatch batch = read.factors(factors, data.shape);
    require_tensor(data, batch.restarts - 1);
    auto* result = read.exactly<double>(out, {batch.restarts}, Access::write);
    engine.run([&, formula = Reader::loss(loss)] { engine.kernels->sum_loss(data, formula, batch, result); });
}

void ttv(const Engine& engine, handle partial, handle before, handle after, handle out) {
    Reader read;
    const Shape shape = Reader::shape_of(partial, 4);
    Reader::require(std::min({shape[1], shape[2], shape[3]}) > 0, "there is nothing to contract");
    const TtvBatch batch{read.reals(partial, shape),
                         read.reals(before, {shape[0], shape[1]}),
                         read.reals(after, {shape[0], shape[3]}),
                         read.reals(out, {shape[0], shape[2]}, Access::write),
                         shape[0],
                         shape[1],
                         shape[2],
                         shape[3]};
    engine.run([&] { engine.kernels->ttv(batch); });
}

void update(const Engine& engine, handle cone, handle record) {
    Reader read;
    const Cone own = read.cone(cone);
    const UpdateBatch batch = read.update(record, own);
    engine.run([&] { engine.kernels->update(own, batch); });
}

void levenberg_marquardt(const Engine& engine, handle problem, handle record, int most_threads) {
    Reader read;
    const Problem own = read.problem(problem);
    const LmBatch batch = read.lm_batch(record, own);
    engine.run([&] { engine.kernels->levenberg_marquardt(own, batch); }, most_threads);
}

bool has_float32_value(const Engine& engine, handle loss) {
    return engine.kernels->has_float32_value(Reader::loss(loss));
}

void project(const Engine& engine, handle projector, handle values, handle weights, bool nonnegative, handle out) {
    Reader read;
    const Rows rows = read.rows(values, weights, out, nonnegative);
    const Projector* own = projector.is_none() ? nullptr : nb::cast<const Projector*>(projector);
    Reader::require(own == nullptr || own->size() == rows.size, "the projector is of another size");
    engine.run([&] { project_rows(own, rows); });
}

void solve_on_face(const Engine& engine, const Projector& projector, handle values, handle weights, bool nonnegative,
                   handle vectors, handle out) {
    Reader read;
    const Rows rows = read.rows(values, weights, out, nonnegative);
    const Reals given = read.reals(vectors, {rows.count, rows.size});
    Reader::require(projector.size() == rows.size, "the projector is of another size");
    engine.run([&] { solve_on_faces(projector, rows, given); });
}

void project_short_chains(const Engine& engine, handle values, double sign, bool nonnegative, handle out) {
    Reader read;
    const Rows rows = read.rows(values, nb::none(), out, nonnegative);
    engine.run([&] { engine.kernels->project_short_chains(rows, sign); });
}

void blocks(const Engine& engine, handle edges, handle values, handle out) {
    Reader read;
    const Rows rows = read.rows(values, nb::none(), nb::none(), false);
    const std::vector<Edge> own = read.edges(edges);
    auto* labels = read.exactly<std::int64_t>(out, {rows.count, rows.size}, Access::write);
    engine.run([&] { label_blocks(own, rows, labels); });
}

Keys keys_of(Reader& read, handle keys, handle starts) {
    const Shape shape = Reader::shape_of(keys, 1);
    Reader::require(Reader::rows_of(starts) > 0, "there must be a start");
    return {read.exactly<std::int32_t>(keys, shape), shape[0], Reader::rows_of(starts) - 1};
}

bool count(const Engine& engine, handle keys, handle starts) {
    Reader read;
    const Keys own = keys_of(read, keys, starts);
    auto* firsts = read.exactly<std::int64_t>(starts, {own.size + 1}, Access::write);
    return engine.run([&] { return count_keys(own, firsts); });
}

void sort(const Engine& engine, handle keys, handle values, handle starts, handle out) {
    Reader read;
    const Keys own = keys_of(read, keys, starts);
    const std::int64_t* firsts = read.exactly<std::int64_t>(starts, {own.size + 1});
    const auto sort_as = [&](auto bits) {
        const auto* given = read.exactly<decltype(bits)>(values, {own.count});
        auto* sorted = read.exactly<decltype(bits)>(out, {own.count}, Access::write);
        engine.run([&] { sort_by_key(own, given, firsts, sorted); });
    };
    nb::cast<int>(values.attr("itemsize")) == 4 ? sort_as(std::int32_t{}) : sort_as(std::int64_t{});
}

class BoundLoop {
  public:
    BoundLoop(Engine engine, handle problem, handle cells, handle loss, int most_threads)
        : engine_(std::move(engine)),
          problem_(read_.problem(problem)),
          data_(read_.data(cells)),
          most_threads_(most_threads) {
        Reader::require(data_.shape == sizes_of(problem_), "the problem and the data differ in shape");
        loop_ = engine_.kernels->loop(problem_, data_, Reader::loss(loss));
    }

    void advance(handle record, Index last, double seconds, handle changes) {
        Reader read;
        const StateBatch state = read.state(record, problem_);
        std::for_each(state.ids, state.ids + state.factors.restarts, [&](Index id) { require_tensor(data_, id); });
        const Index most = Reader::shape_of(changes, 2)[1];
        auto* out = read.exactly<double>(changes, {state.factors.restarts, most}, Access::write);
        engine_.run([&] { loop_->advance(state, {most, last, seconds}, out); }, most_threads_);
    }

    void adopt_compression(handle record) {
        Problem given = read_.problem(record);
        Reader::require(problem_.policy.work && given.policy.work && sizes_of(given) == sizes_of(problem_) &&
                            given.is_least_squares == problem_.is_least_squares,
                        "it must be the same problem");
        problem_.policy.work = given.policy.work;
        problem_.policy.has_tucker_core = given.policy.has_tucker_core;
        problem_.compressed = std::move(given.compressed);
        loop_->renew();
    }

  private:
    Engine engine_;
    Reader read_;
    Problem problem_;
    Data data_;
    int most_threads_;
    std::unique_ptr<Loop> loop_;
};

std::vector<double> flat_copy(handle array, Index dimensions) {
    return Reader().numbers(array, Reader::shape_of(array, dimensions));
}

CurveGrid grid_of(handle grid) {
    return {Reader().integers(grid.attr("point_of")), Reader::rows_of(grid.attr("points")),
            nb::cast<bool>(grid.attr("rises"))};
}

Generators generators_of(handle generators) {
    return {flat_copy(generators.attr("rows"), 2), nb::cast<Index>(generators.attr("signed_count"))};
}

void bind_projectors(nb::module_& module) {
    nb::class_<Projector>(module, "Projector").def_prop_ro("size", &Projector::size);
    module.def("chain_projector", &chain_projector);
    module.def("unimodal_projector", [](handle path) { return unimodal_projector(Reader().integers(path)); });
    module.def("forest_projector", [](handle children_first, handle parents, double sign) {
        return forest_projector(Reader().integers(children_first), Reader().integers(parents), sign);
    });
    module.def("poset_projector",
               [](Index size, handle edges) { return poset_projector(size, Reader().edges(edges)); });
    module.def("polygon_projector", [](handle grid, double convexity) {
        return polygon_projector(grid_of(grid), flat_copy(grid.attr("points"), 1), convexity);
    });
    module.def("spline_projector", [](handle grid, handle firsts, handle values, handle nonnegative, handle any_sign) {
        SplineBasis basis{Reader::shape_of(nonnegative.attr("rows"), 2)[1], Reader().integers(firsts),
                          flat_copy(values, 2)};
        return spline_projector(grid_of(grid), std::move(basis), generators_of(nonnegative), generators_of(any_sign));
    });
}

}  // namespace
}  // namespace ndtorch

NB_MODULE(_core, module) {
    using namespace ndtorch;
    nb::set_leak_warnings(false);  // projectors and engines are cached until the interpreter ends
    module.def("instruction_sets", &instruction_sets);
    bind_step_control(module);
    bind_projectors(module);
    nb::class_<Engine>(module, "Engine")
        .def(nb::init<handle, handle, nb::object>())
        .def("contract", &contract)
        .def("sum_loss", &sum_loss)
        .def("ttv", &ttv)
        .def("update", &update)
        .def("levenberg_marquardt", &levenberg_marquardt)
        .def("has_float32_value", &has_float32_value)
        .def("project", &project, nb::arg().none(), nb::arg(), nb::arg().none(), nb::arg(), nb::arg())
        .def("solve_on_face", &solve_on_face, nb::arg(), nb::arg(), nb::arg().none(), nb::arg(), nb::arg(), nb::arg())
        .def("project_short_chains", &project_short_chains)
        .def("blocks", &blocks)
        .def("count_keys", &count)
        .def("sort_by_key", &sort);
    nb::class_<BoundLoop>(module, "Loop")
        .def(nb::init<Engine, handle, handle, handle, int>())
        .def("advance", &BoundLoop::advance)
        .def("adopt_compression", &BoundLoop::adopt_compression);
}
