"""The tensor of a CP decomposition."""

from collections.abc import Sequence
from typing import Any

from .tiling import balanced_split


def cp_to_tensor(weights: Any, factors: Sequence[Any]) -> Any:
    """From (size, rank) arrays or tensors, by one matrix product, so without a cells x rank temporary."""
    shape = [len(factor) for factor in factors]
    split, halves = balanced_split(shape), []
    for rows, side in ((weights[None], factors[:split]), (weights[None] * 0 + 1, factors[split:])):
        for factor in side:
            rows = (rows[:, None] * factor).reshape(-1, len(weights))
        halves.append(rows)
    return (halves[0] @ halves[1].T).reshape(shape)
