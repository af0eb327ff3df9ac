// The length of a block descent step, and the momentum of its extrapolation.
//
// As in Ang, Cohen, Gillis and Hien (arXiv:2001.04321), an iteration is kept only if the objective did not rise.
// Otherwise the restart drops its momentum or, if it had none, backtracks.
#pragma once

#include "control/field.hpp"

namespace ndtorch {

// Backtracking. If even very short Newton steps fail, the Hessian is replaced by a diagonal majorizer, at full length.
// If backtracking on that fails too, the step has collapsed, and the restart ends without having converged.
class StepLength {
  public:
    bool is_full() const { return step_ == 1; }
    bool has_failed_repeatedly() const { return step_ <= shrinking * shrinking; }
    bool needs_majorizer() const { return step_ < least_newton_step; }
    bool has_collapsed() const { return step_ < least_step; }

    // As a share of the full step of the rule in force.
    double length(bool has_majorizer) const {
        return has_majorizer && needs_majorizer() ? std::min(1.0, step_ / (shrinking * least_newton_step)) : step_;
    }

    void lengthen() { step_ = std::min(growth * step_, 1.0); }
    void shorten() { step_ = std::max(shrinking * step_, shortest); }

  private:
    static constexpr double growth = 2;
    static constexpr double shrinking = 0.25;             // quicker than it grows, so that failures stay rare
    static constexpr double least_newton_step = 0x1p-12;  // six failures in a row
    static constexpr double least_step = 0x1p-28;         // and eight more with the majorizer
    static constexpr double shortest = 1e-13;             // with a tolerance of zero, from where it can still recover

    Field step_{"step", 1};
};

// An iteration starts from F + momentum (F - the previous F). One minus the momentum falls and rises geometrically.
class Momentum {
  public:
    double value() const { return momentum_; }

    void accept() { momentum_ = next_ = std::clamp(1 - closing * (1 - next_), least, most); }

    void reject() {
        next_ = std::clamp(1 - opening * (1 - next_), least, most);
        momentum_ = 0;
    }

  private:
    static constexpr double closing = 0.8;  // so that one failure undoes three successes
    static constexpr double opening = 2;
    static constexpr double least = 0.3;
    static constexpr double most = 0.999;

    Field momentum_{"momentum", 0};
    Field next_{"next_momentum", 0.5};  // to use once an iteration has been accepted
};

}  // namespace ndtorch
