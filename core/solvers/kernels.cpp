// The kernels of one instruction set. This file is compiled once for each, into a library that exports one function.
#include "orders/short_chains.hpp"
#include "solvers/batch_update.hpp"
#include "solvers/loop.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {
namespace {

// Where to unfold the modes into the most nearly square matrix.
Index balanced_split(const std::vector<Index>& shape) {
    const auto sides = [&](Index split) {
        return Span{0, split}.cells(shape) + Span{split, length(shape)}.cells(shape);
    };
    Index best = 1;
    for (Index split = 2; split < length(shape); ++split) {
        best = sides(split) < sides(best) ? split : best;
    }
    return best;
}

// With a team for all the work, so that there are threads for the rows too.
template <class Space, class Function>
void for_each_restart_in_team(Index restarts, double nanoseconds, std::vector<Space>& spaces, Function function) {
    const int threads = threads_for(std::numeric_limits<int>::max(), nanoseconds);
    const auto run = [&] { for_each_restart(restarts, threads > 1 ? nanoseconds : 0.0, spaces, function); };
    threads > 1 ? with_team(threads, run) : run();
}

struct Pass {
    std::unique_ptr<Operand> operand;
    Factors factors;
    Matrix<double> result;
};

template <class Function>
void for_each_pass(const Data& data, const LossName& loss, const FactorBatch& factors, Function function) {
    Source source(data, loss, data.dense ? balanced_split(data.shape) : 1);
    Index cells = data.dense ? Span{0, length(data.shape)}.cells(data.shape) : 0;
    for (const std::optional<Csr>& sparse : data.sparse) {
        cells += sparse ? sparse->count : 0;
    }
    std::vector<Pass> passes;
    const double nanoseconds =
        static_cast<double>(factors.restarts) * (500 + 0.3 * static_cast<double>(cells * factors.rank));
    for_each_restart_in_team(factors.restarts, nanoseconds, passes, [&](Index restart, Pass& pass) {
        if (!pass.operand) {
            pass.operand = source.cells();
            pass.factors = new_factors(data.shape, factors.rank);
        }
        pass.operand->begin(restart);
        read_factors(factors.modes, restart, pass.factors);
        function(restart, pass);
    });
}

struct LmSpace {
    std::optional<LevenbergMarquardt> lm;
    Factors factors;
    Factors multipliers;
    Matrix<double> diagonal;
};

class VectorKernels final : public Kernels {
  public:
    void use(const Threads& threads) const override { use_threads(threads); }

    void contract(const Data& data, const LossName& loss, const FactorBatch& factors, Request request,
                  Reals out) const override {
        const Index rank = factors.rank;
        const Index height = second_height(request.output, rank);
        for_each_pass(data, loss, factors, [&](Index restart, Pass& pass) {
            pass.result.reshape(rank + height, data.shape[request.mode]);
            pass.operand->contract(pass.factors, request, pass.result.some_rows(0, rank),
                                   pass.result.some_rows(rank, height));
            pass.result.write(out, restart);
        });
    }

    void sum_loss(const Data& data, const LossName& loss, const FactorBatch& factors, double* out) const override {
        for_each_pass(data, loss, factors,
                      [&](Index restart, Pass& pass) { out[restart] = pass.operand->sum_loss(pass.factors, false); });
    }

    bool has_float32_value(const LossName& loss) const override { return make_loss(loss)->has_float32_value(); }

    void ttv(const TtvBatch& batch) const override {
        const TtvShape shape{batch.before_count, batch.size, batch.after_count};
        const Index count = shape.before * shape.size * shape.after;
        std::vector<Matrix<double>> spaces;
        parallel_for(batch.columns, 0.5 * static_cast<double>(batch.columns * count), spaces,
                     [&](Index column, Matrix<double>& space) {
                         space.reshape(4, std::max(shape.before, shape.size * shape.after));
                         batch.before.read(column * shape.before, shape.before, space[0]);
                         batch.after.read(column * shape.after, shape.after, space[1]);
                         batch.partial.visit([&](const auto* partial) {
                             NDTORCH_INSTRUCTION_SET::ttv(partial + column * count, shape, space[0], space[1], space[2],
                                                          space[3]);
                         });
                         batch.out.write(column * shape.size, shape.size, space[3]);
                     });
    }

    void update(const Cone& cone, const UpdateBatch& batch) const override {
        const Index per_element =
            (batch.sweeps + 1) * (batch.rank / 8 + (cone.projector ? 10 : 1)) + (batch.is_exact ? 100 : 0);
        const auto nanoseconds = static_cast<double>(batch.restarts * batch.rank * cone.size * per_element);
        std::vector<BatchUpdate> spaces;
        for_each_restart_in_team(batch.restarts, nanoseconds, spaces,
                                 [&](Index restart, BatchUpdate& space) { space.run(cone, batch, restart); });
    }

    void levenberg_marquardt(const Problem& problem, const LmBatch& batch) const override {
        const std::unique_ptr<Tucker> tucker = tucker_of(problem);
        std::vector<LmSpace> spaces;
        for_each_restart(batch.factors.restarts, infinity, spaces, [&](Index restart, LmSpace& own) {
            if (!own.lm) {
                own.lm.emplace(problem, tucker.get());
                own.factors = own.multipliers = own.lm->gradients;
            }
            read_factors(batch.factors.modes, restart, own.factors);
            read_factors(batch.multipliers, restart, own.multipliers);
            read_factors(batch.gradients, restart, own.lm->gradients);
            for (Index mode = 0; mode < length(batch.diagonals); ++mode) {
                own.diagonal.reshape(problem.rank, problem.modes[mode].cone.size);
                own.diagonal.read(batch.diagonals[mode], restart);
                own.lm->take_diagonal(mode, own.diagonal);
            }
            own.lm->take_steps(own.factors, own.multipliers, batch.controls[restart]);
            write_factors(own.factors, batch.factors.modes, restart);
            write_factors(own.multipliers, batch.multipliers, restart);
        });
    }

    void project_short_chains(const Rows& rows, double sign) const override {
        rows.values.visit([&](auto* values) {
            NDTORCH_INSTRUCTION_SET::project_short_chains(values, static_cast<decltype(values)>(rows.out.data), rows,
                                                          sign);
        });
    }

    std::unique_ptr<Loop> loop(const Problem& problem, const Data& data, const LossName& loss) const override {
        return std::make_unique<RestartLoop>(problem, data, loss);
    }
};

const VectorKernels kernels;

}  // namespace
}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET

#ifdef _WIN32
#define NDTORCH_EXPORT __declspec(dllexport)
#else
#define NDTORCH_EXPORT __attribute__((visibility("default")))
#endif

extern "C" NDTORCH_EXPORT const ndtorch::Kernels* ndtorch_kernels() {
    return &ndtorch::NDTORCH_INSTRUCTION_SET::kernels;
}
