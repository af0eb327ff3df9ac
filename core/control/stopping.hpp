// The stopping rule.
//
// A step of length t, which changes the objective f by df, has stalled if
//
//     |df| <= t (tol |f| + floor).
//
// A rejected step is also allowed the rounding error of f, which is 4 eps sqrt(|f| max(|f|, magnitude)), plus the
// floor. A restart has converged after `patience` stalls with no real gain between them.
#pragma once

#include <cmath>

#include "control/field.hpp"

namespace ndtorch {

// As `Tolerance` in _backends/interface.py.
struct Tolerance {
    double relative;  // with zero, no restart ends early
    double floor;
    double epsilon;  // of the factors' dtype
    double magnitude;
};

class Stopping {
  public:
    Index iterations() const { return n_iter_.count(); }
    Index stalls() const { return stalls_.count(); }
    bool has_converged() const { return converged_.is_set(); }
    bool has_stopped() const { return converged_.is_set() || diverged_.is_set(); }

    struct Step {
        double change;
        double length;
        bool is_accepted;
    };

    void record(const Tolerance& tolerance, Step step, double objective, Index patience) {
        n_iter_ += 1;
        if (tolerance.relative == 0) {
            return;
        }
        const double size = std::abs(objective);
        const double rounding = 4 * tolerance.epsilon * std::sqrt(size * std::max(size, tolerance.magnitude));
        const double negligible = (tolerance.relative * size + tolerance.floor) * step.length;
        if (std::abs(step.change) <= negligible + (step.is_accepted ? 0.0 : rounding + tolerance.floor)) {
            stalls_ += 1;
        } else if (step.is_accepted) {
            stalls_ = 0;
        }
        converged_.set(stalls() >= patience);
    }

    void resume_at(Index iteration) { n_iter_ = static_cast<double>(iteration); }
    void forget_stalls() { stalls_ = 0; }
    void converge() { converged_ = 1; }
    void diverge() { diverged_ = 1; }

  private:
    Field n_iter_{"n_iter", 0};
    Field stalls_{"stalls", 0};
    Field converged_{"converged", 0};
    Field diverged_{"diverged", 0};  // the model is about to overflow
};

}  // namespace ndtorch
