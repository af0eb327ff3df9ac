"""Where to draw a Hasse diagram, by Sugiyama's layers and barycentres."""

import itertools
from typing import Any

import numpy as np

from .._base.types import Array
from . import graph


def layout(size: int, edges: Array) -> tuple[Array, Array]:
    """The (size, 2) points, centred on x = 0, and the (segments, 2, 2) lines.

    An edge bends at a hidden node on each level that it skips, so it never runs through an element.
    """
    heights, links = graph.levels(size, edges).tolist(), list[Any]()
    for lower, upper in edges.T.tolist():
        skipped = range(heights[lower] + 1, heights[upper])
        links += itertools.pairwise([lower, *range(len(heights), len(heights) + len(skipped)), upper])
        heights += skipped
    height, ends = np.array(heights, np.int64), np.array(links, np.int64).reshape(-1, 2)
    layers = np.split(np.argsort(height, kind="stable"), np.cumsum(np.bincount(height))[:-1])
    x = np.zeros(len(height))
    neighbours: list[list[int]] = [[] for _ in heights]
    for lower, upper in links:
        neighbours[lower].append(upper)
        neighbours[upper].append(lower)
    for turn, step in enumerate((1, 1, -1, 1, -1)):  # the first turn only spreads each layer out
        for layer in layers[::step]:
            behind = ([x[n] for n in neighbours[node] if (heights[node] - heights[n]) * step > 0] for node in layer)
            pull = [
                sum(near) / len(near) if near and turn else x[node] for node, near in zip(layer, behind, strict=True)
            ]
            x[layer[np.argsort(np.array(pull), kind="stable")]] = np.arange(len(layer)) - (len(layer) - 1) / 2
    points = np.column_stack([x, height])
    return points[:size], points[ends]
