"""Gauss-Newton: block descent, with damped steps in all factors at once wherever they gain faster.

Monotone columns are nearly collinear, so block descent alone crawls along a valley. A joint step follows it. Where the
data compress, an iteration takes many such steps on their core, which reads no data. Either way the iteration ends on
the real data, and is kept only if the real objective fell. core/schedule.hpp says how a restart chooses.

The steps are small problems, so they are solved on the host whatever the backend.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from .. import _core
from .._backends import Move, Quadratic
from .._backends.native import records
from .._backends.native.engine import engine
from .._base.transfer import to_device, to_host
from .._base.types import Array
from .._operands.compression import compress, planned_core
from . import costs
from .compiled import problem_record
from .hals import Hals, Walk, halves
from .pg import ProjectedGradient, update_each_mode
from .problem import Problem
from .solver import Solver
from .state import Extrapolation, State, Trial, with_factor

MOST_UNKNOWNS = 2048  # (free modes - 1) x rank**2: the size of the system that each step factors
MOST_INNER_STEPS = 32
_FEWEST_FIRST_STEPS = 8
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-10, 1e2
_CORE_PATIENCE = 2  # a descent on the core has already waited for its own steps to stall


@dataclass(frozen=True)
class JointState(Extrapolation):
    multipliers: list[Tensor]  # of the constraints, from the last step
    damping: Tensor
    inner_steps: Tensor  # how many to take on a core
    schedule: Tensor  # (restarts, numbers), which only the core reads

    def repaired(self, mode: int, scale: Tensor, dead: Tensor, fresh: Tensor | float) -> Self:
        multipliers = with_factor(self.multipliers, mode, torch.where(dead, 0.0, self.multipliers[mode] / scale))
        return super().repaired(mode, scale, dead, fresh).updated(multipliers=multipliers)


class GaussNewton(Solver):
    name = "gn"
    has_compiled_twin = True

    def __init__(self, problem: Problem, tol: float) -> None:
        super().__init__(problem, tol)
        self.sums_changes, self.sweeps = problem.is_least_squares, costs.economical_sweeps(problem)
        self._planned_core = planned_core(problem.operand, problem.rank) if problem.is_least_squares else None
        self.work = self._work = self._planned_work = costs.iteration_work(problem, self.sweeps, self._planned_core)
        self.defers_until = self._work.warm_up if self._planned_core else None
        self._block_descent = (Hals if problem.loss.is_gaussian else ProjectedGradient)(problem, tol)
        self._block_descent.sweeps = self.sweeps

    def catch_up(self) -> None:
        """Compress the data. If they will not, the warm-up stays as it was, so that all waves follow one path."""
        assert self._planned_core
        self.compressed, self.defers_until = compress(self.problem.operand, self._planned_core), None
        if self.compressed is None:
            plain = costs.iteration_work(self.problem, self.sweeps, None)
            scale = self._work.block / plain.block
            self.work = self._work = self._work._replace(joint=scale * plain.joint, joint_step=scale * plain.joint_step)

    @staticmethod
    def workspace(sizes: Sequence[int], rank: int) -> tuple[int, int]:
        stacked = 8 * rank * (sum(sizes) + 8 * len(sizes))
        per_thread = 12 * ((len(sizes) - 1) * rank * rank + 16) ** 2 + 16 * stacked
        return torch.get_num_threads() * per_thread + 5 * stacked, 5 * stacked

    def begin(self, factors: list[Tensor], objective: Tensor) -> JointState:
        """The first descent on a core costs about as much as the passes over the data that surround it."""
        steps = min(
            max(self._planned_work.joint // self._planned_work.joint_step, _FEWEST_FIRST_STEPS), MOST_INNER_STEPS
        )
        return JointState(
            previous=factors,
            multipliers=[torch.zeros_like(factor) for factor in factors],
            damping=torch.full_like(objective, _FIRST_DAMPING),
            inner_steps=torch.full_like(objective, steps),
            schedule=objective.new_zeros((len(objective), _core.SCHEDULE_LENGTH)),
        )

    def step(self, state: State, iteration: int) -> Trial:
        if self.defers_until is not None and iteration >= self.defers_until:
            self.catch_up()
        state, is_joint, descends = self._reviewed(state)
        if not is_joint.any():
            return self._by_blocks(state, iteration)
        if is_joint.all():
            return self._jointly(state, descends)
        indices = np.concatenate([np.flatnonzero(is_joint), np.flatnonzero(~is_joint)])
        order = to_device(torch.from_numpy(indices), state.ids)
        joint, blockwise = map(state.take, order.tensor_split([int(is_joint.sum())]))
        operand = self.problem.operand
        operand.select(joint.ids)
        first = self._jointly(joint, descends[is_joint])
        operand.select(blockwise.ids)
        second = self._by_blocks(blockwise, iteration)
        operand.select(state.ids)
        return first.joined_with(second).take(order.argsort())

    def _reviewed(self, state: State) -> tuple[State, Array, Array]:
        """With its schedules brought up to date; and which restarts take joint steps, and which on the core."""
        own: JointState = state.own
        schedule, objective, n_iter, step, inner_steps = to_host(
            [own.schedule, state.objective, state.n_iter, state.step, own.inner_steps]
        )
        schedule, is_joint = schedule.astype(np.float64), np.empty(len(state), bool)
        _core.review(self._work, schedule, objective.astype(np.float64), n_iter.astype(np.int64), is_joint)
        is_joint &= step > 0.1  # after several failures, block descent alone must do
        if self.problem.backend.prefers_one_batch:  # both kinds of step in one iteration would double its waits
            is_joint[:] = 2 * is_joint.sum() >= len(is_joint) and (step > 0.1).all()
        is_joint, descends = self.problem.operand.agree(
            np.stack([is_joint, (inner_steps >= 2) & (self.compressed is not None)])
        )
        return (
            state.updated(own=own.updated(schedule=to_device(torch.from_numpy(schedule), own.schedule))),
            is_joint,
            descends,
        )

    def _by_blocks(self, state: State, iteration: int) -> Trial:
        trial = self._block_descent.step(state.updated(own=Extrapolation(state.own.previous)), iteration)
        return trial.updated(own=state.own.updated(previous=trial.own.previous))

    def _jointly(self, state: State, descends: Array) -> Trial:
        problem, (leading, trailing) = self.problem, halves(self.problem)
        models = {mode: problem.quadratic(state.factors, mode) for mode in trailing + leading}
        proposed, own = self._propose(state, models)
        on_core = (state.own.inner_steps >= 2) & (self.compressed is not None)
        if problem.is_least_squares:
            walk = Walk(self, state)
            for mode in problem.free_modes:
                model = models[mode] if mode == problem.free_modes[0] else problem.quadratic(walk.factors, mode)
                walk.jump(mode, proposed[mode], model.value(proposed[mode] - walk.factors[mode]))
            for mode in () if descends.all() else trailing + leading:  # steps on a core have had their block descent
                walk.move(mode, Move(self.sweeps[mode], state.step * ~on_core))
            trial = self.trial(state, walk.factors, own, walk.change)
        else:
            trial = self.trial(state, update_each_mode(self, proposed, state.step), own)
        fell = trial.change <= 0
        eased = torch.where(on_core, own.damping, state.own.damping / 3)
        own = own.updated(
            previous=trial.factors,  # block descent then has nothing to push away from
            damping=torch.where(fell, eased, 6 * state.own.damping).clamp(_LEAST_DAMPING, _MOST_DAMPING),
            inner_steps=torch.where(fell, 2 * own.inner_steps, own.inner_steps / 4).clamp(0.5, MOST_INNER_STEPS),
        )
        return trial.updated(own=own, patience=torch.where(on_core, _CORE_PATIENCE, trial.patience), daring=own.damping)

    @cached_property
    def _record(self) -> records.Problem:
        return problem_record(self)

    def _propose(self, state: State, models: dict[int, Quadratic]) -> tuple[list[Tensor], JointState]:
        """The factors after the joint steps. All that they need goes to the host at once."""
        own: JointState = state.own
        gradients, diagonals = list(state.factors), [] if self.problem.is_least_squares else list(state.factors)
        for mode, model in models.items():
            gradients[mode] = model.gradient
            if diagonals:
                diagonals[mode] = model.diagonal()
        is_settled = (state.stalls == 0) & (state.step == 1)
        groups = [
            state.factors,
            own.multipliers,
            gradients,
            diagonals,
            [own.damping, own.inner_steps, own.schedule, state.objective, is_settled],
        ]
        arrays = (
            np.array(each, np.float64, order="C") for each in to_host([each for group in groups for each in group])
        )
        factors, multipliers, slopes, bends, numbers = ([next(arrays) for _ in group] for group in groups)
        damping, inner_steps, schedule, objective, settled = numbers
        joint = records.JointBatch(multipliers, damping, inner_steps, schedule)
        engine().propose(self._record, records.ProposalBatch(factors, joint, slopes, bends, objective, settled > 0))

        def back(results: list[Array], like: list[Tensor]) -> list[Tensor]:
            pairs = enumerate(zip(results, like, strict=True))
            return [to_device(torch.from_numpy(new), old) if mode in models else old for mode, (new, old) in pairs]

        return back(factors, state.factors), own.updated(
            multipliers=back(multipliers, own.multipliers),
            damping=to_device(torch.from_numpy(damping), own.damping),
            schedule=to_device(torch.from_numpy(schedule), own.schedule),
        )
