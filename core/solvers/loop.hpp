// Many restarts, side by side. They advance in rounds, so that the caller can look at them every so often. Where a
// round ends changes no bit of any result.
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

    void advance(const StateBatch& state, const Limits& limits, double* changes) override {
        with_team(threads_for(length(running_in(state, limits)), infinity),
                  [&] { advance_in_rounds(state, limits, changes); });
    }

    void renew() override {
        iterations_.clear();
        tucker_ = tucker_of(problem_);
    }

  private:
    static constexpr double most_growth = 8;  // from round to round, since later iterations may cost more

    void advance_in_rounds(const StateBatch& state, const Limits& limits, double* changes) {
        const double began = now();
        std::vector<Index> running = running_in(state, limits);
        for (Index done = 0; !running.empty() && done < limits.iterations; running = running_in(state, limits)) {
            const double round_began = now();
            const Index count = std::min(stride_, limits.iterations - done);
            for_each_restart(length(running), infinity, iterations_, [&](Index task, std::unique_ptr<Iteration>& own) {
                if (!own) {
                    own = std::make_unique<Iteration>(problem_, source_, tucker_.get(), weights_.get());
                }
                const Index restart = running[task];
                const Index left = limits.last - state.controls[restart].iterations();
                own->advance(state, restart, std::min(count, left), changes + restart * limits.iterations + done);
            });
            done += count;
            const double growth = std::min(limits.seconds / (now() - round_began), most_growth);
            if (count == stride_ || growth < 1) {
                stride_ = static_cast<Index>(std::ceil(static_cast<double>(count) * growth));
            }
            if (now() - began > limits.seconds) {
                break;
            }
        }
    }

    static double now() {
        return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
    }

    std::vector<Index> running_in(const StateBatch& state, const Limits& limits) const {
        std::vector<Index> running;
        for (Index restart = 0; restart < state.factors.restarts; ++restart) {
            const Control& control = state.controls[restart];
            if (control.can_go_on(problem_.policy) && control.iterations() < limits.last) {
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
