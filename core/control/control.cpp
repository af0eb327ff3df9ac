#include "control/control.hpp"

namespace ndtorch {
namespace {

constexpr double over_relaxation = 0.2;    // at full momentum; twice as much overshoots too often
constexpr Index patience_on_the_core = 2;  // the inner steps have already waited for their own gains to stall
constexpr double most_em_rounding = 1e-3;  // as a share of the objective, which nothing else raises without momentum

}  // namespace

std::vector<FieldDescription> Control::fields() {
    std::vector<FieldDescription> found;
    Field::descriptions = &found;
    [[maybe_unused]] const Control control;
    Field::descriptions = nullptr;
    return found;
}

void Control::start(const Policy& policy, double objective) {
    *this = Control();
    objective_.update(objective);
    objective_.take_as_exact();
    if (policy.work) {
        damping_.start(std::floor(policy.work->lm_iteration / policy.work->lm_step));
    }
}

const Plan& Control::plan(const Policy& policy) {
    const Index since_start = iterations() - exchange_.began();
    const bool is_lm_due = policy.work && schedule_.review(*policy.work, objective(), since_start);
    const bool is_lm = is_lm_due && !step_.has_failed_repeatedly();
    if (is_lm && schedule_.is_start_of_phase() && schedule_.has_lm_failed()) {
        damping_.begin_trial();
    }
    const bool is_on_core = is_lm && policy.has_tucker_core && damping_.allows_inner_steps();

    const bool affords_float32 =
        policy.may_approximate && step_.is_full() && Precision::affords_float32(policy.tolerance, objective());
    const bool may_be_the_last = stopping_.stalls() + 1 >= policy.patience;
    const bool is_approximate = affords_float32 && precision_.may_approximate() && !may_be_the_last && !is_on_core;
    const bool uses_kronecker = is_approximate && precision_.may_use(policy.kronecker, iterations());

    const double momentum = is_lm ? 0.0 : momentum_.value();
    const double relaxation = is_approximate && !uses_kronecker ? 1 + over_relaxation * momentum : 1.0;

    plan_.is_lm.set(is_lm);
    plan_.is_on_tucker_core.set(is_on_core);
    plan_.length = step_.length(policy.has_majorizer) * relaxation;
    plan_.extrapolation = momentum;
    plan_.uses_majorizer.set(policy.has_majorizer && step_.needs_majorizer());
    plan_.uses_kronecker.set(uses_kronecker);
    plan_.contracts_in_float32.set(is_approximate);
    plan_.solves_lm_in_float32.set(affords_float32 && stopping_.stalls() == 0);
    plan_.needs_current_objective.set(policy.has_float32_objective && is_approximate == objective_.is_exact());
    plan_.lm_steps = 0;
    damping_.begin_iteration();
    return plan_;
}

double Control::change_to(const Policy& policy, Evaluation found) {
    if (policy.sums_changes) {
        return found.candidate;
    }
    if (plan_.needs_current_objective.is_set()) {
        objective_.update(found.current);
    }
    const double change = found.candidate - objective();
    if (!policy.is_variational) {
        return change;
    }
    if (iterations() == 0) {  // a start has no bound yet
        return -found.candidate;
    }
    const bool is_rounding = momentum_.value() == 0 && change > 0 && change < most_em_rounding * found.candidate;
    return is_rounding ? 0.0 : change;
}

Verdict Control::judge(const Policy& policy, Evaluation found) {
    const double change = change_to(policy, found);
    const double candidate = policy.sums_changes ? objective() + change : found.candidate;
    const bool is_accepted = change <= 0 && candidate > -infinity;
    if (is_accepted) {
        objective_.update(candidate);
    }
    if (policy.has_float32_objective && !plan_.contracts_in_float32.is_set()) {
        objective_.take_as_exact();
    }

    const bool is_on_core = plan_.is_on_tucker_core.is_set();
    const Stopping::Step step{change, step_.length(policy.has_majorizer), is_accepted};
    stopping_.record(policy.tolerance, step, objective(), is_on_core ? patience_on_the_core : policy.patience);
    if (policy.work) {
        schedule_.charge(*policy.work, plan_.lm_steps.count());
    }
    if (!plan_.is_lm.is_set()) {
        adapt_block_descent(is_accepted);
    } else if (is_accepted) {
        damping_.accept(is_on_core);
    } else {
        damping_.reject();
    }
    if (is_accepted) {
        step_.lengthen();
        momentum_.accept();
        exchange_.record_accepted_step(-change, objective());
    } else {
        momentum_.reject();
    }
    if (exchange_.is_on_trial()) {
        exchange_.record(objective(), iterations());
    }
    return {is_accepted, is_accepted ? change : 0.0};
}

// A failure is blamed first on the momentum, then on the approximation, and only then on the step's length.
void Control::adapt_block_descent(bool is_accepted) {
    const bool has_failed_plainly = !is_accepted && momentum_.value() == 0;
    if (has_failed_plainly && plan_.contracts_in_float32.is_set()) {
        precision_.retry();
        return;
    }
    if (precision_.is_retrying()) {
        precision_.end_retry(is_accepted);
    }
    if (has_failed_plainly) {
        step_.shorten();
    }
}

bool Control::is_time_to_rebalance(const Policy& policy) const {
    return iterations() % Reinitialization::period == 0 && !has_ended(policy);
}

void Control::rebalance(const Policy& policy, ColumnTable peaks) {
    if (Reinitialization::greatest_product(peaks) > policy.greatest_component) {
        stopping_.diverge();
    }
    if (!policy.rebalances) {
        std::fill_n(peaks.data, peaks.modes * peaks.rank, 1.0);
    } else if (reinitialization_.choose_scales(peaks)) {
        stopping_.forget_stalls();
    }
}

bool Control::is_near_the_end(const Policy& policy) const {
    if (has_ended(policy)) {
        return stopping_.has_converged();
    }
    const std::optional<Index> from = policy.early_exchanges_from;
    return from && iterations() >= *from && exchange_.has_nearly_converged();
}

void Control::give_up_exchanges(const Policy& policy) {
    if (is_near_the_end(policy)) {
        exchange_.give_up_at(objective());
    }
}

bool Control::may_exchange(const Policy& policy) const {
    const bool can_gain = objective() < 0 || Exchange::goal_from(policy.tolerance, objective()) > 0;
    return exchange_.is_open() && can_gain && iterations() > 0 && policy.tolerance.relative > 0;
}

bool Control::is_due_for_exchange(const Policy& policy) const {
    return is_near_the_end(policy) && !exchange_.has_given_up_near(objective()) && may_exchange(policy);
}

bool Control::wants_exchange(const Policy& policy) const {
    const bool is_crawling = !has_ended(policy) && iterations() % Exchange::period == 0;
    return is_due_for_exchange(policy) || (is_crawling && may_exchange(policy));
}

void Control::begin_trial(const Policy& policy, double objective, Index most_iterations) {
    const Exchange::Trial trial{Exchange::goal_from(policy.tolerance, this->objective()), objective, iterations(),
                                most_iterations};
    start(policy, objective);
    stopping_.resume_at(trial.iteration);
    exchange_.begin(trial);
}

bool Control::end_trial(const Policy& policy, const Control& reserve, double objective, double of_reserve) {
    if (objective < Exchange::goal_from(policy.tolerance, of_reserve)) {
        objective_.update(objective);
        objective_.take_as_exact();
        exchange_.win();
        return true;
    }
    const Index iteration = iterations();
    *this = reserve;
    stopping_.resume_at(iteration);
    exchange_.lose(reserve.is_near_the_end(policy));
    return false;
}

bool Control::has_drifted(const Policy& policy) const {
    return policy.checks_drift && is_time_to_rebalance(policy) &&
           objective_.has_drifted(policy.tolerance, iterations());
}

void Control::correct(const Policy& policy, double exact_objective) {
    if (objective_.correct(policy.tolerance, exact_objective)) {
        stopping_.converge();
    }
}

}  // namespace ndtorch
