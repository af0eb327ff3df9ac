"""Dykstra's method over a poset's cover.

The dual variables are kept as forces, weight times displacement, so that rows = target - sum(forces) / weights.
Rows and weights carry one spare column, at which the stages' padding points.
"""

import itertools
import warnings
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base.checks import ConvergenceWarning
from ..._orders.cover import Cover, Stage
from ..._orders.plan import Plan
from . import blocks, chain
from .unimodal import Chains

ROUNDS_PER_TEST = 8


class Solution(NamedTuple):
    fitted: Tensor  # exactly feasible
    errors: Tensor  # per row, a bound on the error as a share of its greatest magnitude


def stage_step(chains: Chains, stage: Stage, rows: Tensor, weights: Tensor, forces: Tensor) -> None:
    """Release the stage's forces and project its pieces, in place."""
    members, width = stage.members.flatten(), stage.members.shape[1]
    mass = weights.index_select(1, members)
    released = rows.index_select(1, members) + forces / mass
    sign = stage.star or 1
    pieces = sign * released
    pieces = torch.where(members < rows.shape[1] - 1, pieces, pieces.amax(-1, keepdim=True)).reshape(-1, width)
    fitted = sign * (_star if stage.star else chains)(pieces, mass.reshape(-1, width)).reshape(released.shape)
    forces.copy_(mass * (sign * pieces.reshape(released.shape) - fitted))
    rows.index_copy_(1, members, fitted)


def _star(pieces: Tensor, weights: Tensor) -> Tensor:
    leaves, order = pieces[:, 1:].sort(-1)
    hub = pieces[:, :1].contiguous()
    level = chain.bridge(hub, weights[:, :1], leaves.contiguous(), weights[:, 1:].gather(-1, order))
    return torch.cat([torch.minimum(hub, level), torch.maximum(pieces[:, 1:], level)], -1)


def repair(cover: Cover, rows: Tensor) -> Tensor:
    """The least rows above `rows` that satisfy every edge exactly."""
    rows = pad(rows, (0, 1))
    for stage in itertools.islice(itertools.cycle(cover.stages), cover.repair_steps):
        rows[:, -1].fill_(-torch.inf)
        pieces = rows[:, stage.members]
        if stage.star > 0:
            pieces = torch.maximum(pieces, pieces[..., :1])
        elif stage.star < 0:
            pieces[..., 0] = pieces.amax(-1)
        else:
            pieces = pieces.cummax(-1).values
        rows.index_copy_(1, stage.members.flatten(), pieces.flatten(1))
    return rows[:, :-1]


def project_disjoint(chains: Chains, cover: Cover, target: Tensor, weights: Tensor | None) -> Tensor:
    """The projection, for a cover whose pieces share no element: one round is exact."""
    rows = pad(target, (0, 1))
    weights = torch.ones_like(rows) if weights is None else pad(weights, (0, 1), value=1.0)
    forces = rows.new_zeros((len(rows), cover.slots))
    for stage in cover.stages:
        stage_step(chains, stage, rows, weights, forces[:, stage.slots])
    return rows[:, :-1]


def stand_in_for_zero_weights(target: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """The target, positive weights, and where they stand in for zeros.

    An element of zero weight would pass no force on. It gets a small weight instead, towards a target that
    follows its own value: a proximal step, which leaves the minimisers as they are.
    """
    given = torch.ones_like(target) if weights is None else weights
    weightless = given == 0
    mass = torch.where(weightless, (0.1 * given.mean(-1, keepdim=True)).clamp_min(1e-6), given)
    low = torch.where(weightless, torch.inf, target).amin(-1, keepdim=True)
    high = torch.where(weightless, -torch.inf, target).amax(-1, keepdim=True)
    return torch.where(low <= high, target.clamp(low, high), target), mass, weightless


def tolerance_of(dtype: torch.dtype) -> float:
    """As a share of a fibre's greatest magnitude."""
    return 1e-11 if dtype == torch.float64 else 4e-6


def solve(chains: Chains, plan: Plan, target: Tensor, weights: Tensor | None, rounds: int) -> Solution:
    """The projection, to a certified tolerance. Weights are at most 1.

    Every few rounds, the target is averaged over the blocks that the stages pooled. Forces act only inside
    those blocks, so if the averages are in order they are the exact projection of target + (averages - rows).
    Isotonic regression is a contraction in the maximum norm, so max |averages - rows| bounds their error.
    """
    cover, size, step = plan.cover(target.device), plan.size, partial(stage_step, chains)
    target, mass, weightless = stand_in_for_zero_weights(target, weights)
    scale = target.abs().amax(-1)
    errors = torch.zeros_like(scale)
    edges = torch.cat([stage.edges for stage in cover.stages], 1)

    result, waiting = torch.empty_like(target), torch.arange(len(target), device=target.device)
    rows, mass = pad(target, (0, 1)), pad(mass, (0, 1), value=1.0)
    forces = rows.new_zeros((len(rows), cover.slots))
    for done in range(0, rounds, ROUNDS_PER_TEST):
        for stage in cover.stages * (min(ROUNDS_PER_TEST, rounds - done) - 1):
            step(stage, rows, mass, forces[:, stage.slots])
        pooled = []
        for stage in cover.stages:
            step(stage, rows, mass, forces[:, stage.slots])
            pooled.append(rows[:, stage.edges[0]] == rows[:, stage.edges[1]])
        label = blocks.components(size, edges, torch.cat(pooled, 1))
        current, weight, anchor = rows[:, :size], mass[:, :size], target.gather(1, label)
        means = anchor + blocks.block_sums(weight * (target - anchor), label) / blocks.block_sums(weight, label)
        result[waiting] = fitted = repair(cover, means)
        shift = torch.where(weightless, current - target, 0.0)
        error = torch.maximum((fitted - current).abs(), shift.abs()).amax(-1)
        target = target + shift
        current += shift
        errors[waiting] = error = (error / scale).nan_to_num(0.0)
        keep = (error > tolerance_of(target.dtype)).nonzero()[:, 0]
        if not len(keep):
            break
        state = (waiting, target, rows, mass, forces, weightless, scale)
        waiting, target, rows, mass, forces, weightless, scale = (each[keep] for each in state)
    return Solution(result, errors)


def checked(solution: Solution, rounds: int) -> Tensor:
    """The projection, with a warning if it is short of its tolerance."""
    tolerance = tolerance_of(solution.fitted.dtype)
    if short := int((solution.errors > tolerance).sum()):
        warnings.warn(
            f"Dykstra's method stopped after {rounds} rounds with a relative error of up to "
            f"{float(solution.errors.max()):.1e} in {short} fibres, above its tolerance of {tolerance:.0e}. "
            "The result is feasible. Raise max_rounds, or use method='exact' with backend='auto'",
            ConvergenceWarning,
            stacklevel=2,
        )
    return solution.fitted
