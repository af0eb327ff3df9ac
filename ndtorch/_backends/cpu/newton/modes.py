"""One restart's factors, side by side in a (rank, width) array, each padded with zeros to whole vectors."""

from typing import NamedTuple

from ...._base.types import Array
from ..compiler import helper
from ..projectors import Cone, onto_cone


class Modes(NamedTuple):
    """Arrays with one entry or row per mode, unless stated."""

    bounds: Array  # (modes + 1,): where each factor begins
    sizes: Array
    free: Array  # the modes that may change
    l1: Array
    l2: Array
    programs: Array
    floors: Array
    known: Array  # how many columns lie on rays
    rays: Array  # (rank, width)


class Scratch(NamedTuple):
    """For projections."""

    weights: Array  # (width,)
    reals: Array
    integers: Array


@helper(strided=True, inline=True)
def project_column(modes: Modes, mode: int, column: int, values: Array, guess: Array, scratch: Scratch) -> None:
    """`values` and `guess` begin at the mode's first element."""
    start, size = modes.bounds[mode], modes.sizes[mode]
    cone = Cone(modes.programs[mode], modes.floors[mode], modes.rays[: modes.known[mode], start:])
    onto_cone(cone, column, values[:size], scratch.weights[start:], guess, scratch.reals, scratch.integers)


@helper()
def gram_entry(grams: Array, skip: int, also_skip: int, r: int, s: int) -> float:
    """Of the elementwise product of the Gram matrices of all modes but these."""
    entry = 1.0
    for mode in range(len(grams)):
        if mode != skip and mode != also_skip:
            entry *= grams[mode, r, s]
    return entry
