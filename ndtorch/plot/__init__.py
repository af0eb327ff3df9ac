"""Pictures of fits and orders. Each function returns its matplotlib figure. Needs the `plot` extra."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("ndtorch.plot needs matplotlib: install ndtorch with its [plot] extra") from error

from ._diagnostics import convergence, rank_curve, residuals
from ._factors import factors
from ._hasse import hasse
from ._subjects import subjects

__all__ = ["convergence", "factors", "hasse", "rank_curve", "residuals", "subjects"]
