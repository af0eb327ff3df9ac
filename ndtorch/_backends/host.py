"""The numba kernels, imported on first use: that takes longer than importing the rest of the package."""

import os
from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING

from .._base.types import Array
from .._orders.cone import Cone
from .portable.backend import Backend

if TYPE_CHECKING:
    from .cpu.newton.host import Proposer


def require_compiler() -> None:
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        raise RuntimeError(
            "NUMBA_DISABLE_JIT is set, but ndtorch's kernels exist only in compiled form. Unset it, or pass "
            "backend='torch', which needs no compiler for chains and unordered modes unless solver='gn'"
        )


@cache
def host_backend() -> Backend:
    require_compiler()
    from .cpu.backend import NumbaBackend

    return NumbaBackend()


def newton_proposer(
    cones: Sequence[Cone],
    rank: int,
    free_modes: Sequence[int],
    penalties: Sequence[tuple[float, float]],
    compressed: tuple[Array, Sequence[Array], dict[int, Array]] | None,
) -> "Proposer":
    require_compiler()
    from .cpu.newton.host import Proposer

    proposer = Proposer(cones, rank, free_modes, penalties)
    if compressed is not None:
        proposer.use_core(*compressed)
    return proposer


def cache_folder() -> str | None:
    """Where compiled kernels are kept, if anywhere is writable."""
    require_compiler()
    from .cpu.sweep import update_factor

    return update_factor.stats.cache_path


def compile_for_geometry() -> None:
    """The kernels that no fit or projection reaches."""
    from .cpu import supernodes

    supernodes.compile_ahead()
