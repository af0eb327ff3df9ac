"""TensorLy's ways to say which modes are constrained, as orders and signed modes."""

from collections.abc import Mapping, Sequence
from typing import Any

from .._base import checks
from .._inputs.model import read_modes
from .._inputs.orders import per_mode


def _flagged(name: str, value: Any, names: Sequence[Any]) -> set[int]:
    """`constrained_parafac` takes a flag for all modes, a list of flags, or a dict whose keys are the modes."""
    if isinstance(value, Mapping):
        return {checks.mode_index(name, mode, names) for mode, flag in value.items() if flag}
    if isinstance(value, list | tuple):
        return {mode for mode, (_, flag) in enumerate(per_mode(name, value, names, None)) if flag}
    return set(range(len(names))) if value else set()


def read_constraints(
    names: Sequence[Any], orders: Any, nn_modes: Any, monotonicity: Any, non_negative: Any, unimodality: Any
) -> tuple[Any, list[int]]:
    """The orders, and the modes that TensorLy would not keep nonnegative."""
    modes, all_nonnegative = set(range(len(names))), isinstance(nn_modes, str)
    if all_nonnegative:
        checks.choice("nn_modes", nn_modes, ("all",))
    if monotonicity is None and non_negative is None and unimodality is None:
        return orders, [] if all_nonnegative else sorted(modes - set(read_modes("nn_modes", nn_modes, names)))
    if orders is not None or not all_nonnegative:
        raise ValueError("give either orders and nn_modes, or monotonicity, non_negative and unimodality, but not both")
    rising, peaked = _flagged("monotonicity", monotonicity, names), _flagged("unimodality", unimodality, names)
    if rising & peaked:
        raise ValueError(f"mode {min(rising & peaked)} is in both monotonicity and unimodality; choose one")
    by_mode = dict.fromkeys(rising, "increasing") | dict.fromkeys(peaked, "unimodal")
    return by_mode, sorted(modes - _flagged("non_negative", non_negative, names))
