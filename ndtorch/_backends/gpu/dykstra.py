"""Dykstra's method in one launch: a program takes one fibre through its rounds, its repair and its stopping test.

`portable.dykstra` has the method. Here all is float64, and the test is this. Raise the fibre to the least vector
that is in order, and level across every edge that its stage has just pooled. Forces act only across those edges, so
that vector is the exact projection of a target that is off by no more than it was raised. Isotonic regression is a
contraction in the maximum norm, so this bounds its error.

A fibre's `state` has five planes of `size`: its values, target and weights, and two for the raising. A weight is
negative where it stands in for zero. `duals` has two planes of `slots`: the forces, and whether an edge was pooled.
A barrier parts any two steps of which one writes what another lane reads; programs share nothing that is written.
"""

from typing import NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._orders.cover import Cover
from .tree import merge_levels, open_elements, replay_clamps


class Tables(NamedTuple):
    """A cover, flattened. A slot is one member of one piece, and stands for the edge that links it to the piece."""

    stages: Tensor  # (stages, 5): star, first slot, pieces, width, and the depth of the width's tree
    members: Tensor  # (2, slots): each slot's element, and the other end of its edge; the size stands for none
    starts: Tensor  # (size + 1,): where each element's arcs begin
    arcs: Tensor  # (arcs, 3): the far element, the edge's slot, and whether that element is the lower
    elements: int  # in the tree of the largest stage


def tables_of(cover: Cover, size: int, device: torch.device) -> Tables:
    stages, members, arcs = [], [], []
    for stage in cover.stages:
        own = stage.members.cpu().numpy()
        links = np.full_like(own, size)
        links[:, 1:] = np.where(own[:, 1:] < size, own[:, :1] if stage.star else own[:, :-1], size)
        stages.append([stage.star, stage.slots.start, *own.shape, (own.shape[1] - 1).bit_length()])
        members.append(np.stack([own.ravel(), links.ravel()]))
        slots = np.flatnonzero(links < size)
        near, far, link_is_lower = own.ravel()[slots], links.ravel()[slots], np.full(len(slots), stage.star >= 0)
        arcs += [
            [near, far, stage.slots.start + slots, link_is_lower],
            [far, near, stage.slots.start + slots, ~link_is_lower],
        ]
    table = np.concatenate(arcs, 1)
    table = table[:, np.argsort(table[0], kind="stable")]
    arrays = (stages, np.concatenate(members, 1), np.searchsorted(table[0], np.arange(size + 1)), table[1:].T)
    stage_table, member_table, starts, arc_table = (
        torch.tensor(np.array(each, np.int64, order="C"), device=device) for each in arrays
    )
    return Tables(
        stage_table, member_table, starts, arc_table, max(pieces << depth for _, _, pieces, _, depth in stages)
    )


@triton.jit
def _released(
    state: tl.tensor, forces: tl.tensor, members: tl.tensor, size: tl.tensor, slot: tl.tensor, live: tl.tensor
) -> tuple[tl.tensor, ...]:
    """A slot's element, whether it is one, its value without this stage's force, and its weight."""
    element = tl.load(members + slot, live, 0)
    real = live & (element < size)
    weight = tl.abs(tl.load(state + 2 * size + element, real, 1.0))
    return element, real, tl.load(state + element, real, 0.0) + tl.load(forces + slot, real, 0.0) / weight, weight


@triton.jit
def _project_chains(
    state: tl.tensor,
    forces: tl.tensor,
    members: tl.tensor,
    tree: tl.tensor,
    nodes: tl.tensor,
    size: tl.tensor,
    stage: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    first, width, depth = tl.load(stage + 1), tl.load(stage + 3), tl.load(stage + 4).to(tl.int32)
    stop = tl.load(stage + 2) << depth
    for phase in tl.static_range(2):
        if phase == 1:
            merge_levels(tree, nodes, 0 * stop, stop, 0, depth, BLOCK)
        chunk = 0 * stop
        while chunk < stop:
            at = chunk + tl.arange(0, BLOCK).to(tl.int64)
            position = at - (at >> depth << depth)
            slot = first + (at >> depth) * width + position
            element, real, value, weight = _released(
                state, forces, members, size, slot, (at < stop) & (position < width)
            )
            if phase == 0:
                open_elements(tree, nodes, at, value, weight, real, at < stop)
            else:
                fitted = replay_clamps(tree, at, depth, real)
                tl.debug_barrier()  # threads that hold copies of a lane have all read what it now overwrites
                tl.store(state + element, fitted, real)
                tl.store(forces + slot, weight * (value - fitted), real)
            chunk += BLOCK


@triton.jit
def _project_stars(
    state: tl.tensor, forces: tl.tensor, members: tl.tensor, size: tl.tensor, stage: tl.tensor, BLOCK: tl.constexpr
) -> None:
    """A lane takes a star. Its hub pools with the leaves below it, and that mean falls until it leaves no more out."""
    sign, first, pieces, width = (
        tl.load(stage).to(tl.float64),
        tl.load(stage + 1),
        tl.load(stage + 2),
        tl.load(stage + 3),
    )
    chunk = 0 * pieces
    while chunk < pieces:
        piece = chunk + tl.arange(0, BLOCK).to(tl.int64)
        hub, live = first + piece * width, piece < pieces
        _hub, _is_hub, hub_value, hub_weight = _released(state, forces, members, size, hub, live)
        level, falling = sign * hub_value, live
        while tl.max(falling.to(tl.int32), 0) > 0:
            excess, mass = hub_weight * (sign * hub_value - level), hub_weight
            for leaf in range(1, width):
                _leaf, real, value, weight = _released(state, forces, members, size, hub + leaf, falling)
                pools = real & (sign * value < level)
                excess += tl.where(pools, weight * (sign * value - level), 0.0)
                mass += tl.where(pools, weight, 0.0)
            falling = falling & (level + excess / mass < level)
            level = tl.where(falling, level + excess / mass, level)
        for member in range(width):
            element, real, value, weight = _released(state, forces, members, size, hub + member, live)
            fitted = sign * tl.where(member == 0, level, tl.maximum(sign * value, level))
            tl.debug_barrier()  # as for chains
            tl.store(state + element, fitted, real)
            tl.store(forces + hub + member, weight * (value - fitted), real)
        chunk += BLOCK


@triton.jit
def _note_pooled(
    state: tl.tensor,
    pooled: tl.tensor,
    members: tl.tensor,
    size: tl.tensor,
    slots: tl.tensor,
    stage: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    chunk = tl.load(stage + 1)
    stop = chunk + tl.load(stage + 2) * tl.load(stage + 3)
    while chunk < stop:
        slot = chunk + tl.arange(0, BLOCK).to(tl.int64)
        link = tl.load(members + slots + slot, slot < stop, 0)
        real = (slot < stop) & (link < size)
        tied = tl.load(state + tl.load(members + slot, real, 0), real, 0.0) == tl.load(state + link, real, 0.0)
        tl.store(pooled + slot, tied.to(tl.float64), real)
        chunk += BLOCK


@triton.jit
def _raise(
    state: tl.tensor,
    pooled: tl.tensor,
    starts: tl.tensor,
    arcs: tl.tensor,
    size: tl.tensor,
    tolerance: tl.tensor,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """How far the fibre must be raised, or more than `tolerance`. If it is no more, plane 3 has the raised fibre."""
    source, target = 0 * size, 3 * size
    error, rise = 0.0 * tolerance, 1.0 + 0.0 * tolerance
    while (rise > 0) & (error <= tolerance):  # the last sweep changes nothing, so both planes end with the result
        rise, chunk = 0.0 * tolerance, 0 * size
        while chunk < size:
            element = chunk + tl.arange(0, BLOCK).to(tl.int64)
            live = element < size
            arc, stop = tl.load(starts + element, live, 0), tl.load(starts + element + 1, live, 0)
            old = tl.load(state + source + element, live, 0.0)
            new = old
            for _ in range(tl.max(stop - arc, 0)):
                has = arc < stop
                binds = tl.load(arcs + 3 * arc + 2, has, 0) != 0
                binds = binds | (tl.load(pooled + tl.load(arcs + 3 * arc + 1, has, 0), has, 0.0) != 0)
                far = tl.load(state + source + tl.load(arcs + 3 * arc, has, 0), binds, 0.0)
                new = tl.where(binds, tl.maximum(new, far), new)
                arc += 1
            tl.store(state + target + element, new, live)
            rise = tl.maximum(rise, tl.max(new - old, 0))
            error = tl.maximum(error, tl.max(new - tl.load(state + element, live, 0.0), 0))
            chunk += BLOCK
        tl.debug_barrier()
        source, target = target, 7 * size - target
    return error


@triton.jit
def _follow(state: tl.tensor, size: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    """Move the targets of weightless elements to their values. Returns the greatest move."""
    greatest, chunk = tl.zeros((), tl.float64), 0 * size
    while chunk < size:
        element = chunk + tl.arange(0, BLOCK).to(tl.int64)
        weightless = tl.load(state + 2 * size + element, element < size, 1.0) < 0
        value = tl.load(state + element, weightless, 0.0)
        shift = value - tl.load(state + size + element, weightless, 0.0)
        tl.debug_barrier()
        tl.store(state + size + element, value, weightless)
        tl.store(state + element, value + shift, weightless)
        greatest = tl.maximum(greatest, tl.max(tl.abs(shift), 0))
        chunk += BLOCK
    return greatest


@triton.jit(do_not_specialize=["size", "slots", "nodes", "stage_count", "rounds", "rounds_per_test"])
def dykstra_kernel(
    states: tl.tensor,
    duals: tl.tensor,
    trees: tl.tensor,
    errors: tl.tensor,
    stages: tl.tensor,
    members: tl.tensor,
    starts: tl.tensor,
    arcs: tl.tensor,
    size: tl.int64,
    slots: tl.int64,
    nodes: tl.int64,
    stage_count: tl.int32,
    rounds: tl.int32,
    rounds_per_test: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """`errors` comes with each fibre's tolerance, and gets its error."""
    fibre = tl.program_id(0).to(tl.int64)
    state, forces, tree = states + 5 * size * fibre, duals + 2 * slots * fibre, trees + 5 * nodes * fibre
    tolerance = tl.load(errors + fibre)
    error, done = tolerance + float("inf"), 0
    while (done < rounds) & (error > tolerance):
        done += 1
        tests = (done % rounds_per_test == 0) | (done == rounds)
        for number in range(stage_count):
            stage = stages + 5 * number
            if tl.load(stage) == 0:
                _project_chains(state, forces, members, tree, nodes, size, stage, BLOCK)
            else:
                _project_stars(state, forces, members, size, stage, BLOCK)
            tl.debug_barrier()
            if tests:
                _note_pooled(state, forces + slots, members, size, slots, stage, BLOCK)
            tl.debug_barrier()
        if tests:
            error = _raise(state, forces + slots, starts, arcs, size, tolerance, BLOCK)
            error = tl.maximum(error, _follow(state, size, BLOCK))
        tl.debug_barrier()
    tl.store(errors + fibre, error)
