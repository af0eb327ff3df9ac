"""The set that a factor's columns must lie in."""

from dataclasses import dataclass, field

import numpy as np

from .._base.types import Array
from .plan import Plan


@dataclass(frozen=True, eq=False)
class Cone:
    """Columns follow the plan's order, and are nonnegative unless `signed`.

    The first columns may be known. Each of those lies on its own ray, so that only its length is learned.
    """

    plan: Plan
    signed: bool = False
    rays: Array = field(default_factory=lambda: np.empty((0, 0)))  # (known columns, size), float64

    @property
    def size(self) -> int:
        return self.plan.size

    @property
    def is_separable(self) -> bool:
        """Whether a factor's rows are independent."""
        return self.plan.is_free and not len(self.rays)

    @property
    def is_chain_or_free(self) -> bool:
        """Whether a device can project onto it in a few launches."""
        return self.plan.direction is not None and not len(self.rays)

    def random_columns(self, bits: np.random.PCG64, restarts: range, rank: int) -> Array:
        """(restarts, rank, size), of mean magnitude one. A restart's columns depend on no other's."""
        shape = (rank, self.plan.uniforms_per_column)
        bits.advance(restarts.start * shape[0] * shape[1])
        columns = self.plan.random_columns(np.random.Generator(bits).random((len(restarts), *shape)))
        if len(self.rays):
            columns[:, : len(self.rays)] = self.rays / abs(self.rays).mean(-1, keepdims=True)
        return columns
