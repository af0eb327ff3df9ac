#include "bindings/step_control.hpp"

#include "bindings/reader.hpp"

namespace ndtorch {
namespace {

// The controls of some restarts.
struct Table {
    Reader read;
    Index restarts;
    Control* controls;

    explicit Table(nb::handle table) : restarts(Reader::rows_of(table)), controls(read.controls(table, restarts)) {}

    template <class Element>
    Element* column(nb::handle array, Access access) {
        return read.exactly<Element>(array, {restarts}, access);
    }
};

class StepControl {
  public:
    explicit StepControl(nb::handle policy) : policy_(Reader::policy(policy)) {}

    void start(nb::handle rows, nb::handle objectives) const {
        Table table(rows);
        const double* given = table.column<double>(objectives, Access::read);
        for (Index i = 0; i < table.restarts; ++i) {
            table.controls[i].start(policy_, given[i]);
        }
    }

    void plan(nb::handle rows) const {
        const Table table(rows);
        std::for_each(table.controls, table.controls + table.restarts, [&](Control& each) { each.plan(policy_); });
    }

    void judge(nb::handle rows, nb::handle evaluations, nb::handle is_accepted, nb::handle changes) const {
        Table table(rows);
        const double* found = table.read.exactly<double>(evaluations, {table.restarts, 2});
        auto* accepted = table.column<bool>(is_accepted, Access::write);
        auto* made = table.column<double>(changes, Access::write);
        for (Index i = 0; i < table.restarts; ++i) {
            const Verdict verdict = table.controls[i].judge(policy_, {found[2 * i], found[2 * i + 1]});
            accepted[i] = verdict.is_accepted;
            made[i] = verdict.change;
        }
    }

    void rebalance(nb::handle rows, nb::handle peaks) const {
        Table table(rows);
        const Shape shape = Reader::shape_of(peaks, 3);
        auto* all = table.read.exactly<double>(peaks, {table.restarts, shape[1], shape[2]}, Access::write);
        for (Index i = 0; i < table.restarts; ++i) {
            const ColumnTable own{all + i * shape[1] * shape[2], shape[1], shape[2]};
            if (table.controls[i].is_time_to_rebalance(policy_)) {
                table.controls[i].rebalance(policy_, own);
            } else {
                std::fill_n(own.data, own.modes * own.rank, 1.0);
            }
        }
    }

    void correct(nb::handle rows, nb::handle objectives) const {
        Table table(rows);
        const double* exact = table.column<double>(objectives, Access::read);
        for (Index i = 0; i < table.restarts; ++i) {
            if (table.controls[i].has_drifted(policy_)) {
                table.controls[i].correct(policy_, exact[i]);
            }
        }
    }

    void give_up_exchanges(nb::handle rows, nb::handle is_chosen) const {
        Table table(rows);
        const bool* chosen = table.column<bool>(is_chosen, Access::read);
        for (Index i = 0; i < table.restarts; ++i) {
            if (chosen[i]) {
                table.controls[i].give_up_exchanges(policy_);
            }
        }
    }

    void begin_trial(nb::handle rows, nb::handle objectives, nb::handle most_iterations) const {
        Table table(rows);
        const double* given = table.column<double>(objectives, Access::read);
        const std::int64_t* most = table.column<std::int64_t>(most_iterations, Access::read);
        for (Index i = 0; i < table.restarts; ++i) {
            table.controls[i].begin_trial(policy_, given[i], most[i]);
        }
    }

    void end_trial(nb::handle rows, nb::handle reserves, nb::handle objectives, nb::handle has_won) const {
        Table table(rows);
        const Control* others = table.read.controls(reserves, table.restarts);
        const double* both = table.read.exactly<double>(objectives, {table.restarts, 2});
        auto* out = table.column<bool>(has_won, Access::write);
        for (Index i = 0; i < table.restarts; ++i) {
            out[i] = table.controls[i].end_trial(policy_, others[i], both[2 * i], both[2 * i + 1]);
        }
    }

    template <bool (Control::*Question)(const Policy&) const>
    void ask(nb::handle rows, nb::handle answers) const {
        Table table(rows);
        auto* out = table.column<bool>(answers, Access::write);
        for (Index i = 0; i < table.restarts; ++i) {
            out[i] = (table.controls[i].*Question)(policy_);
        }
    }

  private:
    Policy policy_;
};

}  // namespace

void bind_step_control(nb::module_& module) {
    const nb::dict fields;
    for (const FieldDescription& each : Control::fields()) {
        fields[each.name.c_str()] = each.initial;
    }
    Reader::require(static_cast<Index>(fields.size()) == control_length, "each member of a control must be one Field");
    module.attr("CONTROL_FIELDS") = fields;
    module.attr("REBALANCING_PERIOD") = Reinitialization::period;
    module.attr("EXCHANGE_PERIOD") = Exchange::period;
    module.attr("FIRST_INNER_STEPS") = Damping::fewest_first_steps;
    module.attr("LM_TRIAL_ITERATIONS") = Schedule::lm_trial_iterations;
    module.attr("ADMM_ITERATIONS") = Admm::iterations;
    module.attr("ADMM_RELAXATION") = Admm::relaxation;
    module.attr("ADMM_LEAST_RHO") = Admm::least_rho;
    nb::class_<StepControl>(module, "StepControl")
        .def(nb::init<nb::handle>())
        .def("start", &StepControl::start)
        .def("plan", &StepControl::plan)
        .def("judge", &StepControl::judge)
        .def("rebalance", &StepControl::rebalance)
        .def("correct", &StepControl::correct)
        .def("give_up_exchanges", &StepControl::give_up_exchanges)
        .def("begin_trial", &StepControl::begin_trial)
        .def("end_trial", &StepControl::end_trial)
        .def("wants_exchange", &StepControl::ask<&Control::wants_exchange>)
        .def("has_drifted", &StepControl::ask<&Control::has_drifted>)
        .def("has_ended", &StepControl::ask<&Control::has_ended>);
}

}  // namespace ndtorch
