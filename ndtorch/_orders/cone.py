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
