"""The default solver: block descent, with Levenberg-Marquardt steps wherever those gain faster.

Monotone columns are nearly collinear, so block descent alone crawls along a valley. A damped Gauss-Newton step in all
factors at once follows it; core/solvers/lm_step.hpp has the equations. Where the data compress, an iteration takes many
such steps on their Tucker core, which reads no data. Either way the iteration ends on the real data, and is kept only
if the real objective fell. core/control/schedule.hpp says how a restart chooses its kind of step.

The steps are small problems, so they are solved on the host, unless many restarts share a device: see `batched_lm`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from .._backends import Move, Quadratic
from .._backends.interface import Policy
from .._backends.native import records
from .._backends.native.engine import engine
from .._base.precision import widest
from .._base.transfer import to_device, to_host, upload
from .._operands.compression import compress, planned_tucker_core
from . import batched_lm, work
from .compiled import problem_record
from .control import field
from .hals import GaussSeidel, hals, halves
from .pg import LEAST_SHARE_AFTER_A_STEP, projected_newton, update_each_mode, with_approximations
from .problem import Problem
from .solver import Solver
from .state import Candidate, MomentumState, Plan, State, with_factor

MOST_UNKNOWNS = 2048  # (free modes - 1) x rank**2: the size of the system that each step factors


_SYSTEMS_AT_ONCE, _ADMM_ARRAYS = 5, 14  # that `batched_lm` holds


@dataclass(frozen=True)
class LmState(MomentumState):
    multipliers: list[Tensor]  # of the constraints, from the last step

    def rebalanced(self, mode: int, scale: Tensor, is_new: Tensor, new: Tensor | float) -> Self:
        multipliers = with_factor(self.multipliers, mode, torch.where(is_new, 0.0, self.multipliers[mode] / scale))
        return super().rebalanced(mode, scale, is_new, new).updated(multipliers=multipliers)


class GaussNewton(Solver):
    name = "gn"
    is_compiled = True

    def __init__(self, problem: Problem, tol: float) -> None:
        super().__init__(problem, tol)
        self.sweeps = work.economical_sweeps(problem)
        self._steps_on_the_device = work.steps_on_the_device(problem)
        may_compress = problem.is_least_squares and not self._steps_on_the_device  # where a pass costs few launches
        self._tucker_core = planned_tucker_core(problem.operand, problem.rank) if may_compress else None
        self._work = work.iteration_work(problem, self.sweeps, self._tucker_core)
        self.defers_until = self._work.warm_up if self._tucker_core else None

    def policy(self) -> Policy:
        return with_approximations(super().policy(), self.problem)._replace(
            sums_changes=self.problem.is_least_squares,
            checks_drift=self.problem.is_least_squares,
            has_tucker_core=self.compressed is not None,
            work=self._work,
        )

    def catch_up(self) -> None:
        """Compress the data. If they will not, the warm-up stays as it was, so that all batches follow one path."""
        assert self._tucker_core
        self.compressed, self.defers_until = compress(self.problem.operand, self._tucker_core), None
        if self.compressed is None:
            plain = work.iteration_work(self.problem, self.sweeps, None)
            scale = self._work.block_descent / plain.block_descent
            self._work = self._work._replace(lm_iteration=scale * plain.lm_iteration, lm_step=scale * plain.lm_step)
        vars(self).pop("control", None)  # its policy has changed

    @staticmethod
    def workspace(sizes: Sequence[int], rank: int) -> tuple[int, int]:
        factors = 8 * rank * (sum(sizes) + 8 * len(sizes))  # the bytes of one padded copy
        system = 12 * ((len(sizes) - 1) * rank * rank + 16) ** 2  # in both precisions
        return system + 21 * factors, 5 * factors

    def bytes_per_restart(self) -> int:
        modes, rank = len(self.problem.free_modes), self.problem.rank
        batched = 8 * (
            _SYSTEMS_AT_ONCE * (modes * rank * rank) ** 2 + _ADMM_ARRAYS * rank * sum(self.problem.operand.shape)
        )
        return batched if self._steps_on_the_device else 0

    def begin(self, factors: list[Tensor], objective: Tensor) -> LmState:
        return LmState(previous=factors, multipliers=[torch.zeros_like(factor) for factor in factors])

    def step(self, state: State, plan: Plan) -> Candidate:
        if plan.is_lm:
            return self._levenberg_marquardt(state, plan)
        return (hals if self.problem.is_least_squares else projected_newton)(state, plan, self.sweeps)

    def _levenberg_marquardt(self, state: State, plan: Plan) -> Candidate:
        """The steps, and then an iteration of block descent, unless they had that on the Tucker core."""
        problem, (leading, trailing) = plan.problem, halves(plan.problem)
        model_of = problem.quadratic if problem.is_least_squares else problem.diagonal_model
        models = {mode: model_of(state.factors, mode) for mode in trailing + leading}
        steps = self._step_on_the_device if self._steps_on_the_device else self._steps_on_the_host
        stepped, multipliers = steps(state, models)
        if not problem.is_least_squares:
            factors = update_each_mode(stepped, plan, self.sweeps)
            return Candidate(factors, LmState(factors, multipliers), problem.objective(factors))
        descent = GaussSeidel(plan, state.factors, self.sweeps)
        for mode in problem.free_modes:
            model = models[mode] if mode == problem.free_modes[0] else problem.quadratic(descent.factors, mode)
            descent.jump(mode, stepped[mode], model.value(stepped[mode] - descent.factors[mode]))
        if (is_off_the_core := field(state.control, "is_on_tucker_core") == 0).any():
            length = plan.length * to_device(torch.from_numpy(is_off_the_core), plan.length)
            for mode in trailing + leading:
                descent.move(mode, Move(self.sweeps[mode], length))
        return Candidate(descent.factors, LmState(descent.factors, multipliers), descent.change)

    def _step_on_the_device(self, state: State, models: dict[int, Quadratic]) -> tuple[list[Tensor], list[Tensor]]:
        problem, free, device = self.problem, self.problem.free_modes, self.problem.operand.device
        columns = np.array([field(state.control, name) for name in ("inner_damping", "phase_iterations")])
        damping, phase_iterations = upload(torch.from_numpy(columns).to(widest(device)), device)
        is_new, gradients = (phase_iterations == 0)[:, None, None], [models[mode].gradient for mode in free]
        held = [torch.where(is_new, -models[mode].gradient, state.own.multipliers[mode]) for mode in free]
        roots = None
        if not problem.is_least_squares:
            traces = {mode: models[mode].diagonal().sum(1, keepdim=True) for mode in free}
            roots = [weights.sqrt() for weights in batched_lm.fitted_weights(state.factors, traces)]
        results = batched_lm.step(problem, batched_lm.Start(state.factors, gradients, held, roots, damping))
        field(state.control, "lm_steps")[:] = 1
        factors, multipliers = list(state.factors), list(state.own.multipliers)
        for mode, factor, multiplier in zip(free, *results, strict=True):
            factors[mode] = factor.maximum(LEAST_SHARE_AFTER_A_STEP * factors[mode]) if problem.avoids_zero else factor
            multipliers[mode] = multiplier.nan_to_num(0.0, 0.0, 0.0)
        return factors, multipliers

    def _steps_on_the_host(self, state: State, models: dict[int, Quadratic]) -> tuple[list[Tensor], list[Tensor]]:
        """The factors and the multipliers after them. All that they need goes to the host at once."""
        gradients, diagonals = list(state.factors), [] if self.problem.is_least_squares else list(state.factors)
        for mode, model in models.items():
            gradients[mode] = model.gradient
            if diagonals:
                diagonals[mode] = model.diagonal()
        groups = [state.factors, state.own.multipliers, gradients, diagonals]
        arrays = iter(to_host([each for group in groups for each in group]))
        on_host = ([np.array(next(arrays), np.float64, order="C") for _ in group] for group in groups)
        batch = records.LmBatch(state.control.numpy(), *on_host)
        room = self.problem.operand.budget // 3  # beyond the first thread's workspace, which is set aside already
        threads = 1 + room // self.workspace(self.problem.operand.shape, self.problem.rank)[0]
        engine().levenberg_marquardt(problem_record(self), batch, min(threads, len(state)))

        def back(results: list[np.ndarray], like: list[Tensor]) -> list[Tensor]:
            both = enumerate(zip(results, like, strict=True))
            return [to_device(torch.from_numpy(new), old) if mode in models else old for mode, (new, old) in both]

        return back(batch.factors, state.factors), back(batch.multipliers, state.own.multipliers)
