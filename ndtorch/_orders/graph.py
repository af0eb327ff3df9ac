"""Algorithms on a directed graph held as a (2, E) array of edges, tails in row 0."""

import numpy as np

from .._base.types import Array


class CycleError(ValueError):
    def __init__(self, cycle: list[int]) -> None:
        self.cycle = cycle  # its first node is repeated at the end


def canonical(size: int, edges: Array) -> Array:
    """The edges as int64, sorted by tail and then head, each once."""
    keys = np.sort(edges[0].astype(np.int64) * size + edges[1])
    keys = keys[np.diff(keys, prepend=-1) != 0]
    return np.stack(np.divmod(keys, max(size, 1)))


def adjacency(size: int, edges: Array) -> tuple[list[int], list[int]]:
    """`offsets` and `heads`: the edges out of v end in heads[offsets[v]:offsets[v + 1]]."""
    order = np.argsort(edges[0], kind="stable")
    return np.searchsorted(edges[0, order], np.arange(size + 1)).tolist(), edges[1, order].tolist()


def levels(size: int, edges: Array) -> Array:
    """The length of the longest path into each node. Sorting by it gives a linear extension."""
    offsets, heads = adjacency(size, edges)
    degree = np.bincount(edges[1], minlength=size)
    ready, waiting = np.flatnonzero(degree == 0).tolist(), degree.tolist()
    level = [0] * size
    for node in ready:  # first in, first out, so the last tail to arrive is the deepest
        for head in heads[offsets[node] : offsets[node + 1]]:
            waiting[head] -= 1
            if not waiting[head]:
                level[head] = level[node] + 1
                ready.append(head)
    if len(ready) < size:
        raise CycleError(_find_cycle(edges, np.array(waiting) > 0))
    return np.array(level, dtype=np.int64)


def _find_cycle(edges: Array, stuck: Array) -> list[int]:
    tails, heads = edges[:, stuck[edges[0]] & stuck[edges[1]]].tolist()
    before = dict(zip(heads, tails, strict=True))
    seen: dict[int, int] = {}
    node = min(before)
    while node not in seen:
        seen[node] = len(seen)
        node = before[node]
    return [node, *reversed(list(seen)[seen[node] :])]


def transitive_reduction(size: int, edges: Array) -> Array:
    """The covering edges of canonical `edges`, in memory linear in their number."""
    level = levels(size, edges)
    skips = level[edges[1]] - level[edges[0]] > 1  # only an edge that skips a level can be redundant
    if not skips.any():
        return edges
    redundant = skips & _descends_in_forest(size, edges[:, ~skips], level, edges)
    edges, skips = edges[:, ~redundant], skips[~redundant]

    offsets, heads = adjacency(size, edges)
    above = [heads[offsets[node] : offsets[node + 1]] for node in range(size)]
    depth, reached_from = level.tolist(), [-1] * size
    for node in sorted(set(edges[0, skips].tolist()), key=depth.__getitem__, reverse=True):
        candidates = sorted(above[node], key=depth.__getitem__)
        above[node], deepest = [], depth[candidates[-1]]
        for candidate in candidates:
            if reached_from[candidate] == node:
                continue
            above[node].append(candidate)
            stack = [candidate]
            while stack:
                for head in above[stack.pop()]:
                    if reached_from[head] != node and depth[head] <= deepest:
                        reached_from[head] = node
                        stack.append(head)
    kept = [(node, head) for node in range(size) for head in above[node]]
    return canonical(size, np.array(kept).T)


def _descends_in_forest(size: int, steps: Array, level: Array, pairs: Array) -> Array:
    """Whether each pair is joined by a path in one spanning forest of `steps`: a constant-time test."""
    parents = np.full(size, size)
    parents[steps[1]] = steps[0]
    parent, order = parents.tolist(), np.argsort(level).tolist()
    count, first, free = [1] * (size + 1), [0] * (size + 1), [0] * (size + 1)
    for node in reversed(order):
        count[parent[node]] += count[node]
    for node in order:  # preorder numbers: a subtree is the range first .. first + count
        first[node] = free[parent[node]]
        free[parent[node]] += count[node]
        free[node] = first[node] + 1
    start, span = np.array(first), np.array(count)
    offset = start[pairs[1]] - start[pairs[0]]
    return (offset > 0) & (offset < span[pairs[0]])
