"""Dykstra's method over a poset's cover.

The dual variables are kept as forces, weight times displacement, so that rows = target - sum(forces) / weights.
Any earlier forces are then a valid start, whatever the new target and weights. Rows and weights carry one
spare column, at which the stages' padding points.
"""

import itertools
import warnings
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base.checks import ConvergenceWarning
from ..._orders.cover import Cover, Stage
from ..._orders.plan import Plan
from . import blocks, chain
from .unimodal import Chains

Step = Callable[[Stage, Tensor, Tensor, Tensor], None]
_SOLVER_ROUNDS = 3
_ROUNDS_PER_TEST = 8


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


def approach(step: Step, cover: Cover, target: Tensor, weights: Tensor | None, forces: Tensor | None) -> Tensor:
    """A fixed number of rounds and a repair, for solvers. `forces` is the warm start, and is updated."""
    rows = pad(target, (0, 1))
    weights = torch.ones_like(rows) if weights is None else pad(weights, (0, 1), value=1.0)
    if forces is None:
        forces = rows.new_zeros((len(rows), cover.slots))
    else:
        forces.nan_to_num_(0.0, 0.0, 0.0)
        for stage in cover.stages:
            members = stage.members.flatten()
            rows.index_add_(1, members, forces[:, stage.slots] / weights.index_select(1, members), alpha=-1)
    for stage in cover.stages * (1 if cover.disjoint else _SOLVER_ROUNDS):
        step(stage, rows, weights, forces[:, stage.slots])
    return rows[:, :-1] if cover.disjoint else repair(cover, rows[:, :-1])


def solve(step: Step, plan: Plan, target: Tensor, weights: Tensor | None, rounds: int) -> Tensor:
    """The projection, to a certified tolerance. Weights are at most 1.

    Every few rounds, the target is averaged over the blocks that the stages pooled. Forces act only inside
    those blocks, so if the averages are in order they are the exact projection of target + (averages - rows).
    Isotonic regression is a contraction in the maximum norm, so max |averages - rows| bounds their error.

    An element of zero weight would pass no force on. It gets a small weight instead, towards a target that
    follows its own value: a proximal step, which leaves the minimisers as they are.
    """
    cover, size = plan.cover(target.device), plan.size
    given = torch.ones_like(target) if weights is None else weights
    weightless = given == 0
    mass = torch.where(weightless, (0.1 * given.mean(-1, keepdim=True)).clamp_min(1e-6), given)
    low = torch.where(weightless, torch.inf, target).amin(-1, keepdim=True)
    high = torch.where(weightless, -torch.inf, target).amax(-1, keepdim=True)
    target = torch.where(low <= high, target.clamp(low, high), target)
    scale = target.abs().amax(-1)
    tolerance = 1e-11 if target.dtype == torch.float64 else 4e-6
    edges = torch.cat([stage.edges for stage in cover.stages], 1)

    result, waiting = torch.empty_like(target), torch.arange(len(target), device=target.device)
    rows, mass = pad(target, (0, 1)), pad(mass, (0, 1), value=1.0)
    forces = rows.new_zeros((len(rows), cover.slots))
    for done in range(0, rounds, _ROUNDS_PER_TEST):
        for stage in cover.stages * (min(_ROUNDS_PER_TEST, rounds - done) - 1):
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
        keep = (error > tolerance * scale).nonzero()[:, 0]
        if not len(keep):
            return result
        state = (waiting, target, rows, mass, forces, weightless, scale, error)
        waiting, target, rows, mass, forces, weightless, scale, error = (each[keep] for each in state)
    warnings.warn(
        f"Dykstra's method stopped after {rounds} rounds with a relative error of up to "
        f"{float((error / scale).max()):.1e} in {len(waiting)} fibres, above its tolerance of {tolerance:.0e}. "
        "The result is feasible. Raise max_rounds, or use method='exact' with backend='auto'",
        ConvergenceWarning,
        stacklevel=2,
    )
    return result
