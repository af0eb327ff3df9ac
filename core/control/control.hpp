// Step control: every decision about one restart, from a few numbers. It never sees the data or the factors.
//
// Both loops, solvers/iteration.hpp and ndtorch/_solvers/iteration.py, go through the same calls:
//
//     plan       what kind of step to try, how long, with what momentum, and in what precision
//     judge      whether to keep the candidate that the update rule made of that plan
//     rebalance  every fifth iteration, how to rescale or reinitialize components
//     correct    if `has_drifted`, take note of the objective as computed from the cells
//
// Between iterations, ndtorch/_engine/exchange.py answers a restart that `wants_exchange`. It calls
// `give_up_exchanges`, or `begin_trial` and later `end_trial`.
#pragma once

#include <optional>

#include "control/damping.hpp"
#include "control/exchange.hpp"
#include "control/precision.hpp"
#include "control/reinitialization.hpp"
#include "control/schedule.hpp"
#include "control/step_length.hpp"
#include "control/tracking.hpp"

namespace ndtorch {

// What is the same for all restarts. `Policy` in _backends/interface.py describes each member.
struct Policy {
    Tolerance tolerance;
    Index patience;
    double greatest_component;
    bool has_majorizer;
    bool sums_changes;
    bool checks_drift;
    bool is_variational;
    bool rebalances;
    bool may_approximate;
    bool has_float32_objective;
    bool has_tucker_core;
    Kronecker kronecker;
    std::optional<Work> work;
    std::optional<Index> early_exchanges_from;
};

// The coming iteration.
struct Plan {
    Field is_lm{"is_lm", 0};
    Field is_on_tucker_core{"is_on_tucker_core", 0};
    Field length{"length", 1};
    Field extrapolation{"extrapolation", 0};  // the momentum to use
    Field uses_majorizer{"uses_majorizer", 0};
    Field uses_kronecker{"uses_kronecker", 0};
    Field contracts_in_float32{"contracts_in_float32", 0};
    Field solves_lm_in_float32{"solves_lm_in_float32", 0};
    Field needs_current_objective{"needs_current_objective", 0};  // again, in the precision of the candidate's
    Field lm_steps{"lm_steps", 0};                                // that it has taken
};

// What the update rule found.
struct Evaluation {
    double candidate;  // its objective, or that less the current one if the policy `sums_changes`
    double current;    // if the plan needs it
};

struct Verdict {
    bool is_accepted;
    double change;  // of the objective; zero if the candidate was rejected
};

class Control {
  public:
    static std::vector<FieldDescription> fields();

    void start(const Policy& policy, double objective);
    const Plan& plan(const Policy& policy);
    Verdict judge(const Policy& policy, Evaluation found);

    bool is_time_to_rebalance(const Policy& policy) const;
    // Each free column's greatest magnitude is replaced as by `Reinitialization::choose_scales`.
    void rebalance(const Policy& policy, ColumnTable peaks);

    bool has_drifted(const Policy& policy) const;
    void correct(const Policy& policy, double exact_objective);

    // Or whether its trial has.
    bool has_ended(const Policy& policy) const {
        const bool has_collapsed = policy.tolerance.relative > 0 && step_.has_collapsed();
        return stopping_.has_stopped() || has_collapsed || exchange_.is_decided();
    }

    // Whether the compiled loop may take another iteration without Python.
    bool can_go_on(const Policy& policy) const { return !has_ended(policy) && !is_due_for_exchange(policy); }

    bool wants_exchange(const Policy& policy) const;
    void give_up_exchanges(const Policy& policy);
    void begin_trial(const Policy& policy, double objective, Index most_iterations);
    // With both objectives as computed from the cells. Returns whether it has won; otherwise it becomes the reserve.
    bool end_trial(const Policy& policy, const Control& reserve, double objective, double of_reserve);

    Index iterations() const { return stopping_.iterations(); }
    double objective() const { return objective_.value(); }

    // For the Levenberg-Marquardt steps of the planned iteration.
    const Plan& planned() const { return plan_; }
    Damping& damping() { return damping_; }
    bool is_start_of_phase() const { return schedule_.is_start_of_phase(); }
    void count_lm_steps(Index steps) { plan_.lm_steps = static_cast<double>(steps); }

  private:
    double change_to(const Policy& policy, Evaluation found);
    void adapt_block_descent(bool is_accepted);
    bool is_near_the_end(const Policy& policy) const;
    bool may_exchange(const Policy& policy) const;
    bool is_due_for_exchange(const Policy& policy) const;

    TrackedObjective objective_;
    Stopping stopping_;
    StepLength step_;
    Momentum momentum_;
    Damping damping_;
    Schedule schedule_;
    Precision precision_;
    Reinitialization reinitialization_;
    Exchange exchange_;
    Plan plan_;
};

// Python keeps the controls of its restarts as the rows of an array of float64.
constexpr Index control_length = sizeof(Control) / sizeof(double);
static_assert(std::is_trivially_copyable_v<Control> && sizeof(Field) == sizeof(double));

}  // namespace ndtorch
