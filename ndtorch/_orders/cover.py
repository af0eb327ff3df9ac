"""A poset's edges, covered by families of disjoint chains, for Dykstra's method.

An element with many neighbours would need as many families, so its edges form one star instead.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import torch

from .._base.types import Array

STAR_DEGREE = 5


@dataclass(frozen=True)
class Stage:
    """Disjoint pieces of like length, which one batched projection handles."""

    star: int  # 0: chains, bottom first. 1: column 0 is below the other columns. -1: it is above them.
    members: torch.Tensor  # (pieces, width); the poset's size marks padding
    edges: torch.Tensor  # (2, edges in these pieces)
    slots: slice  # where the stage's dual variables lie among all of them


@dataclass(frozen=True)
class Cover:
    stages: tuple[Stage, ...]
    slots: int  # dual variables per row
    disjoint: bool  # no element is in two pieces, so one round is exact
    repair_steps: int  # stages, taken in a cycle, after which a running maximum has crossed every path


def build_cover(size: int, edges: Array, levels: Array, device: torch.device) -> Cover:
    pieces: dict[tuple[int, int, int], list[list[int]]] = defaultdict(list)  # by (star, family, log length)
    for star in (1, -1):
        hubs, leaves = edges[::star]
        crowded = np.bincount(hubs, minlength=size)[hubs] >= STAR_DEGREE
        for family, piece in _stars(hubs[crowded].tolist(), leaves[crowded].tolist()):
            pieces[star, family, (len(piece) - 1).bit_length()].append(piece)
        edges = edges[:, ~crowded]
    for family, piece in _chains(edges[:, np.argsort(levels[edges[0]], kind="stable")]):
        pieces[0, family, (len(piece) - 1).bit_length()].append(piece)

    stages, slots, tagged = [], 0, []
    for number, ((star, _, _), group) in enumerate(sorted(pieces.items())):
        members = np.full((len(group), max(map(len, group))), size)
        for row, piece in zip(members, group, strict=True):
            row[: len(piece)] = piece
        tails = np.broadcast_to(members[:, :1], members[:, 1:].shape) if star else members[:, :-1]
        pairs = np.stack([tails, members[:, 1:]])[:: star or 1, members[:, 1:] < size]
        tables = (torch.tensor(np.ascontiguousarray(table), device=device) for table in (members, pairs))
        stages.append(Stage(star, next(tables), next(tables), slice(slots, slots + members.size)))
        slots += members.size
        tagged.append(np.vstack([pairs, np.full(pairs.shape[1], number)]))
    used = np.bincount([node for group in pieces.values() for piece in group for node in piece])
    steps = _repair_steps(np.hstack(tagged), levels, len(stages))
    return Cover(tuple(stages), slots, bool(used.max() == 1), steps)


def _first_free(taken: set[int]) -> int:
    return next(family for family in itertools.count() if family not in taken)


def _stars(hubs: list[int], leaves: list[int]) -> list[tuple[int, list[int]]]:
    stars: dict[int, list[int]] = {}
    for hub, leaf in zip(hubs, leaves, strict=True):
        stars.setdefault(hub, [hub]).append(leaf)
    families: dict[int, set[int]] = defaultdict(set)
    found = []
    for piece in stars.values():
        family = _first_free(set().union(*(families[node] for node in piece)))
        for node in piece:
            families[node].add(family)
        found.append((family, piece))
    return found


def _chains(edges: Array) -> list[tuple[int, list[int]]]:
    """Peel families of disjoint chains off edges that are sorted from the bottom up."""
    # Short strides first: on a grid this finds the rows, and then the columns.
    stride = abs(edges[1] - edges[0])
    remaining = edges[:, np.argsort(stride, kind="stable")].T.tolist()
    found: list[tuple[int, list[int]]] = []
    for family in itertools.count():
        if not remaining:
            break
        after: dict[int, int] = {}
        entered, left_over = set(), []
        for lower, upper in remaining:
            if lower in after or upper in entered:
                left_over.append((lower, upper))
            else:
                after[lower] = upper
                entered.add(upper)
        for bottom in (node for node in after if node not in entered):
            chain = [bottom]
            while chain[-1] in after:
                chain.append(after[chain[-1]])
            found.append((family, chain))
        remaining = left_over
    return found


def _repair_steps(tagged: Array, levels: Array, stages: int) -> int:
    settled = [0] * len(levels)  # the step at which an element has heard from everything below it
    for lower, upper, stage in tagged[:, np.argsort(levels[tagged[0]])].T.tolist():
        settled[upper] = max(settled[upper], settled[lower] + (stage - settled[lower]) % stages)
    return max(settled) + 1
