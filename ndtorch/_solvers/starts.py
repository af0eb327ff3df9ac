"""Feasible starting points. A restart's start depends only on the seed and its id."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._backends.portable import pairs
from .._base.types import Array
from .._operands.losses import GAUSSIAN
from .._orders.plan import Plan
from .iteration import new_batch
from .problem import Problem
from .state import Batch

_ALS_ITERATIONS = 25


@dataclass(frozen=True)
class Starts:
    problem: Problem
    method: str  # "random" or "als"
    given: list[Tensor] | None  # (1, rank, size): restart 0, and every restart's fixed modes

    def begin(self, seed: int, ids: range) -> Batch:
        problem = self.problem
        spare = self._random(seed, ids)
        factors = list(spare)
        for mode, given in enumerate(self.given or []):
            if mode not in problem.free_modes:
                factors[mode] = given.repeat(len(ids), 1, 1)
        factors = self._at_level(self._als(factors) if self.method == "als" else factors)
        if self.given and ids.start == 0:
            for mode in problem.free_modes:
                factors[mode][:1] = problem.backend.into_cone(problem.plans[mode], self.given[mode], None)

        objective = problem.objective(factors)
        if problem.free_modes and not objective.isfinite().all():
            lift = ~objective.isfinite()[:, None, None]  # the model is zero where the loss forbids it
            factors = [f + 0.01 * lift if mode in problem.free_modes else f for mode, f in enumerate(factors)]
            objective = problem.objective(factors)
            if not objective.isfinite().any():
                raise problem.operand.error or ValueError(
                    f"the loss is {float(objective[0])} at every start: a fixed factor may have a row of zeros "
                    f"where the data are positive, or the loss may be undefined or overflow in {factors[0].dtype}"
                )
        return new_batch(problem, ids, factors, spare, objective)

    def _random(self, seed: int, ids: range) -> list[Tensor]:
        problem, factors = self.problem, []
        for mode, plan in enumerate(problem.plans):
            shape = (problem.rank, 2 * plan.size + 2 if plan.kind in ("forest", "graph") else plan.size + 2)
            bits = np.random.PCG64([seed, mode])
            bits.advance(ids.start * shape[0] * shape[1])
            columns = _random_columns(plan, np.random.Generator(bits).random((len(ids), *shape)))
            factors.append(torch.from_numpy(columns).to(problem.operand.dtype).to(problem.operand.device))
        return factors

    def _at_level(self, factors: list[Tensor]) -> list[Tensor]:
        """Scale the free factors alike, so that the model's mean is that of |data|."""
        operand, free = self.problem.operand, self.problem.free_modes
        mean = torch.stack([factor.mean(-1) for factor in factors]).prod(0).sum(-1)[:, None, None]
        scale = (operand.survey.mean / operand.unit / mean).nan_to_num(1.0, 1.0) ** (1 / max(len(free), 1))
        return [factor * scale if mode in free else factor for mode, factor in enumerate(factors)]

    def _als(self, random: list[Tensor]) -> list[Tensor]:
        """The paper's start: unconstrained least squares, then each column's projection."""
        problem = self.problem
        factors = self._at_level(random)
        for mode in problem.free_modes * _ALS_ITERATIONS:
            model = problem.operand.quadratic(GAUSSIAN, factors, mode)
            matrix, gradient = model.curvature, model.gradient
            if model.per_row:
                matrix = matrix.mT[:, :, pairs.slots(problem.rank, matrix.device)]
                gradient = gradient.mT.unsqueeze(-1)
            diagonal = matrix.diagonal(dim1=-2, dim2=-1)  # a ridge, since the rank may exceed what the data hold
            ridge = torch.finfo(matrix.dtype).eps ** 0.75 * diagonal.sum(-1, keepdim=True) + 1e-20
            step = torch.linalg.solve_ex(matrix + torch.diag_embed(ridge.expand_as(diagonal)), gradient).result
            factors[mode] = (factors[mode] - (step[..., 0].mT if model.per_row else step)).contiguous()
        for mode in problem.free_modes:
            columns = factors[mode].nan_to_num(0.0, 0.0, 0.0)
            columns = problem.backend.into_cone(
                problem.plans[mode], columns * columns.sum(-1, keepdim=True).sign(), None
            )
            level = columns.mean(-1, keepdim=True)
            columns = columns if problem.loss.beta == 2 else columns + 0.01 * level
            factors[mode] = torch.where(level > 0, columns, 0.1 * random[mode])
        return factors


def _random_columns(plan: Plan, uniform: Array) -> Array:
    """Positive columns of mean one in the cone. Sorted noise alone would make long columns all alike."""
    values, power, where = 1 - uniform[..., : plan.size], uniform[..., -1:], uniform[..., -2:-1]
    if plan.kind == "free":
        return values / values.mean(-1, keepdims=True)
    values = np.sort(values ** np.exp(3 * power - 1.25) + 0.01, -1)
    values /= values.mean(-1, keepdims=True)
    if plan.kind == "chain":
        return np.ascontiguousarray(values[..., :: plan.sign])
    if plan.path is None:
        height = plan.levels + 0.5 * uniform[..., plan.size : -2]
    else:
        height = -abs(np.argsort(plan.path) + 0.5 - where * plan.size)
    columns = np.empty_like(values)
    np.put_along_axis(columns, np.argsort(height, -1), values, -1)
    return columns
