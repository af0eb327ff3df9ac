// Many restarts, each on one thread at a time. They advance in rounds, so that all stand at one iteration when the
// caller next looks. Where a round ends changes no bit of any result.
#pragma once

#include <chrono>

#include "solvers/iteration.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

inline std::unique_ptr<Tucker> tucker_of(const Problem& problem) {
    return problem.compressed ? std::make_unique<Tucker>(*problem.compressed, sizes_of(problem)) : nullptr;
}

class RestartLoop final : public Loop {
  public:
    RestartLoop(const Problem& problem, const Data& data, const LossName& loss)
        : problem_(problem),
          source_(data, loss, problem.split),
          tucker_(tucker_of(problem)),
          weights_(problem.pooling ? std::make_unique<WeightTensor>(data, problem.split) : nullptr) {}

    Index advance(const StateBatch& state, Index most, double seconds, double* changes) override {
        Index done = 0;
        with_team(threads_for(length(running_in(state)), infinity),
                  [&] { done = advance_in_rounds(state, most, seconds, changes); });
        return done;
    }

    void renew() override {
        iterations_.clear();
        tucker_ = tucker_of(problem_);
    }

  private:
    static constexpr double most_growth = 8;  // from round to round, since later iterations may cost more

    Index advance_in_rounds(const StateBatch& state, Index most, double seconds, double* changes) {
        const double began = now();
        Index done = 0;
        for (std::vector<Index> running = running_in(state); !running.empty(); running = running_in(state)) {
            const double round_began = now();
            const Index count = std::min(stride_, most - done);
            for_each_restart(length(running), infinity, iterations_, [&](Index task, std::unique_ptr<Iteration>& own) {
                if (!own) {
                    own = std::make_unique<Iteration>(problem_, source_, tucker_.get(), weights_.get());
                }
                own->advance(state, running[task], count, changes + running[task] * most + done);
            });
            done += count;
            const double growth = std::min(seconds / (now() - round_began), most_growth);
            if (count == stride_ || growth < 1) {
                stride_ = static_cast<Index>(std::ceil(static_cast<double>(count) * growth));
            }
            if (done == most || now() - began > seconds) {
                break;
            }
        }
        return done;
    }

    static double now() {
        return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
    }

    std::vector<Index> running_in(const StateBatch& state) const {
        std::vector<Index> running;
        for (Index restart = 0; restart < state.factors.restarts; ++restart) {
            if (!state.controls[restart].has_ended(problem_.policy)) {
                running.push_back(restart);
            }
        }
        return running;
    }

    const Problem& problem_;
    Source source_;
    std::unique_ptr<Tucker> tucker_;
    std::unique_ptr<WeightTensor> weights_;
    std::vector<std::unique_ptr<Iteration>> iterations_;
    Index stride_ = 1;  // iterations per round
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
