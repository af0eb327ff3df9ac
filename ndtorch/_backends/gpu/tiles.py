"""The shapes of the contractions' tiles, and the precision of their matrix products.

Each shape is the largest that spilled no registers in float32, for any loss, on sm_75, sm_80 and sm_90.
tests/device/machine_code.py counts them again.
"""

from typing import NamedTuple

import torch

from ..._losses import Formula
from .cells import LOSS, MAJORANT, MTTKRP, TERMS

LEAST_SIDE = 16  # of a `tl.dot`


class Precision(NamedTuple):
    """Values of `tl.dot`'s `input_precision`.

    "tf32" rounds its operands to 11 bits. "tf32x3" splits each into two such numbers, which restores nearly all of
    float32's precision (Ootomo and Yokota 2022). "ieee" is the dtype's own arithmetic.
    """

    gradient: str  # and the model from which it comes
    hessian: str


class DenseTile(NamedTuple):
    rows: int
    cells: int
    pairs: int
    warps: int


def precision_of(output: int, formula: Formula, dtype: torch.dtype, has_tf32: bool) -> Precision:
    """A Hessian may be rounded where it only sets the length of a step. The Gaussian's is exact, and is relied on."""
    if dtype != torch.float32 or not has_tf32 or output == LOSS.value:
        return Precision("ieee", "ieee")
    return Precision("tf32x3", "tf32x3" if output == MAJORANT.value or formula.name == "gaussian" else "tf32")


def dense_tile(output: int, rank: int, precision: Precision) -> DenseTile:
    most_pairs = 128 if precision.hessian == "tf32" and rank <= LEAST_SIDE else 64
    pairs = power_of_two(rank * (rank - 1) // 2 if output == TERMS.value else 0, LEAST_SIDE, most_pairs)
    cells = 32 if output == LOSS.value else 16
    return DenseTile(32, cells, pairs, 4 if precision.gradient == "ieee" else 2)


def sparse_columns(output: int, rank: int) -> int:
    return LEAST_SIDE if output == TERMS.value else power_of_two(rank, 1, 32 if output == MTTKRP.value else LEAST_SIDE)


def power_of_two(count: int, least: int, most: int) -> int:
    """The first that holds `count`, within these limits."""
    return min(max(1 << max(count - 1, 0).bit_length(), least), most)
