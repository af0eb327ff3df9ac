"""Feasible starting points. A restart's start depends only on the seed and its id."""

import dataclasses
import math
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backends import Move
from .._backends.portable import packed
from .._base.precision import widest
from .._base.transfer import to_host, upload
from .._losses import GAUSSIAN
from .._orders.cone import Cone
from .control import field
from .problem import Problem
from .solver import Solver
from .state import State, with_factor

StartMethod = Literal["random", "als", "given"]
_ALS_ITERATIONS = 25
_LIFT = 0.01  # of a typical entry: what keeps a start away from a model of zero
_ALS_RIDGE = 0.75, 1e-20  # a power of the dtype's precision, as a share of the trace; and a least one
_STAND_IN = 0.1  # times a random column, for one that the projection left at zero
_DOMINANT = 0.015  # the share of the data's norm that such a term may leave. Above it, random starts do as well


class _Dominant(NamedTuple):
    columns: list[Tensor]  # (1, 1, size)
    residual: float


@dataclasses.dataclass(frozen=True)
class Starts:
    """With the method "given", every restart begins at `given`. Otherwise the first does, if there is one."""

    problem: Problem
    method: StartMethod
    given: list[Tensor] | None  # (1, rank, size); it also holds every restart's fixed modes
    keeps_basin: bool = True  # whether the restart that begins at the given factors only refines them

    def begin(self, solver: Solver, seed: int, ids: range) -> State:
        problem = self.problem
        numbers = torch.arange(ids.start, ids.stop, device="cpu")
        problem.operand.select(numbers)
        random_columns = self.random(seed, ids)
        factors = list(random_columns)
        for mode, given in enumerate(self.given or []):
            if mode not in problem.free_modes:
                factors[mode] = given.repeat(len(ids), 1, 1)
        factors = self._als_where_finite(factors) if self.method == "als" else self._at_level(factors)
        if problem.exchanges and self.method != "als":
            factors = self._with_dominant_term(factors, ids)
        factors = self._with_signs(factors)
        if self.given and (ids.start == 0 or self.method == "given"):
            chosen = ((numbers == 0) | (self.method == "given"))[:, None, None].to(problem.operand.device)
            for mode in problem.free_modes:
                projected = problem.backend.into_cone(problem.cones[mode], self.given[mode], None)
                factors[mode] = torch.where(chosen, projected, factors[mode])
        factors, objective = self._inside_the_domain(factors)
        control = solver.control.start(*problem.operand.agree(to_host([objective])))
        field(control, "converged")[:] = not problem.free_modes
        if self.given and self.keeps_basin and ids.start == 0:
            field(control, "lost_trials")[0] = np.inf
        return State(numbers, control, factors, solver.begin(factors, objective), random_columns)

    def random(self, seed: int, ids: range) -> list[Tensor]:
        operand, rank = self.problem.operand, self.problem.rank
        columns = (
            cone.random_columns(np.random.PCG64([seed, mode]), ids, rank)
            for mode, cone in enumerate(self.problem.cones)
        )
        return [torch.from_numpy(each).to(operand.dtype).to(operand.device) for each in columns]

    def _with_dominant_term(self, random: list[Tensor], ids: range) -> list[Tensor]:
        """If one rank-one term is nearly all of the data, it becomes the last component, and the others begin at the
        size of what it leaves. Random components would share that term among them, and then be stuck on a plateau.

        Such restarts tend to end at one optimum, which need not be the best. So only every other one begins this way.
        """
        dominant = self._dominant_term
        if dominant is None:
            return random
        is_chosen = np.array(ids) % 2 == 0
        chosen = upload(torch.from_numpy(is_chosen), random[0].device)[:, None, None]
        shrinking = dominant.residual ** (1 / len(random))
        return [
            torch.where(chosen, torch.cat([shrinking * factor[:, :-1], column.expand(len(ids), 1, -1)], 1), factor)
            for factor, column in zip(random, dominant.columns, strict=True)
        ]

    @cached_property
    def _dominant_term(self) -> _Dominant | None:
        """By one sweep of least squares from constant columns, where the model is on the data's scale."""
        problem, operand, survey = self.problem, self.problem.operand, self.problem.operand.survey
        if not (problem.loss.formula and problem.loss.degree is not None and survey.rms):
            return None
        columns = [torch.ones((1, 1, size), dtype=operand.dtype, device=operand.device) for size in operand.shape]
        step = columns[0].new_ones(1, dtype=widest(operand.device))
        for mode, cone in enumerate(problem.cones):
            model = operand.quadratic(GAUSSIAN, columns, mode)
            columns[mode] = problem.backend.update(
                Cone(cone.plan, cone.signed), columns[mode], model, Move(1, step)
            ).factor
        (squares,) = operand.agree(to_host([model.diagonal() * columns[-1].to(step.dtype) ** 2]))
        whole = survey.mass / survey.heaviest * (survey.rms / operand.unit) ** 2
        residual = math.sqrt(max(1 - squares.sum() / whole, torch.finfo(operand.dtype).eps))
        return _Dominant(columns, residual) if residual < _DOMINANT else None

    def _inside_the_domain(self, factors: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        """Lift the starts whose model is zero where the loss forbids it. Returns their objective too."""
        problem = self.problem
        objective = problem.objective(factors) if self.given else problem.objective_of_a_poor_fit(factors)
        if not problem.free_modes or objective.isfinite().all():
            return factors, objective
        lift = torch.where(objective.isfinite(), 0.0, _LIFT).to(factors[0].dtype)[:, None, None]
        factors = list(factors)
        for mode in problem.free_modes:
            cone = problem.cones[mode]
            lifted = factors[mode] + lift
            factors[mode] = problem.backend.into_cone(cone, lifted, None) if len(cone.rays) else lifted
        objective = problem.objective(factors)
        if not objective.isfinite().any():
            raise ValueError(
                f"the loss is {float(objective[0])} at every start: a fixed or known factor may have a row of zeros "
                f"where the data are positive, or the loss may be undefined or overflow in {factors[0].dtype}"
            )
        return factors, objective

    def _with_signs(self, factors: list[Tensor]) -> list[Tensor]:
        """Let the signed modes find their signs first. A model of the wrong sign would drive any other to zero."""
        problem, factors = self.problem, list(factors)
        step = factors[0].new_ones(len(factors[0]), dtype=widest(factors[0].device))
        for mode in problem.free_modes:
            if problem.cones[mode].signed:
                if not problem.loss.is_gaussian:  # one step might not cross zero
                    flipped = with_factor(
                        factors, mode, problem.backend.into_cone(problem.cones[mode], -factors[mode], None)
                    )
                    is_better = problem.objective(flipped) < problem.objective(factors)
                    factors[mode] = torch.where(is_better[:, None, None], flipped[mode], factors[mode])
                model = problem.operand.quadratic(problem.loss, factors, mode)
                factors[mode] = problem.backend.update(problem.cones[mode], factors[mode], model, Move(1, step)).factor
        return factors

    def _at_level(self, factors: list[Tensor]) -> list[Tensor]:
        """Scale the free factors alike, so that the model's mean is of the size that the loss expects."""
        operand, free = self.problem.operand, self.problem.free_modes
        mean = torch.stack([factor.abs().mean(-1) for factor in factors]).prod(0).sum(-1)[:, None, None]
        scale = (self.problem.loss.typical_model(operand.survey) / operand.unit / mean).nan_to_num(1.0, 1.0) ** (
            1 / max(len(free), 1)
        )
        return [factor * scale if mode in free else factor for mode, factor in enumerate(factors)]

    def _als_where_finite(self, random: list[Tensor]) -> list[Tensor]:
        """Under a link, a fit to the data's own scale can overflow. Such a restart keeps its random start."""
        fitted = self._at_level(self._als(random))
        if not self.problem.loss.unreachable or self.problem.avoids_zero:
            return fitted
        is_finite = self.problem.objective(fitted).isfinite()[:, None, None]
        return [torch.where(is_finite, *each) for each in zip(fitted, self._at_level(random), strict=True)]

    def _als(self, random: list[Tensor]) -> list[Tensor]:
        """The paper's start: unconstrained least squares, then each column's projection."""
        problem = self.problem
        factors = self._at_level(random)
        for mode in problem.free_modes * _ALS_ITERATIONS:
            model = problem.operand.quadratic(GAUSSIAN, factors, mode)
            matrix, gradient = model.curvature, model.gradient
            if model.per_row:
                matrix = matrix.mT[:, :, packed.indices(problem.rank, matrix.device)]
                gradient = gradient.mT.unsqueeze(-1)
            diagonal = matrix.diagonal(dim1=-2, dim2=-1)  # a ridge, since the rank may exceed what the data hold
            ridge = torch.finfo(matrix.dtype).eps ** _ALS_RIDGE[0] * diagonal.sum(-1, keepdim=True) + _ALS_RIDGE[1]
            step = torch.linalg.solve_ex(matrix + torch.diag_embed(ridge.expand_as(diagonal)), gradient).result
            factors[mode] = (factors[mode] - (step[..., 0].mT if model.per_row else step)).contiguous()
        for mode in problem.free_modes:
            columns = factors[mode].nan_to_num(0.0, 0.0, 0.0)
            columns = problem.backend.into_cone(
                problem.cones[mode], columns * columns.sum(-1, keepdim=True).sign(), None
            )
            level = columns.abs().mean(-1, keepdim=True)
            columns = columns if problem.loss.is_gaussian or len(problem.cones[mode].rays) else columns + _LIFT * level
            factors[mode] = torch.where(level > 0, columns, _STAND_IN * random[mode])
        return factors
