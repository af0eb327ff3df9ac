"""Order-constrained tensor factorization: McCormack's nondecreasing rank (arXiv:2509.00265) in PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from ._base.checks import ConvergenceWarning
from ._factorization import Factorization, load
from ._factorize import factorize
from ._fitting import Interrupted, Progress
from ._orders.poset import Poset
from ._projection import project
from ._results.comparison import RestartTable
from ._selection import RankSelection, select_rank

if TYPE_CHECKING:
    from . import datasets, distributed, geometry, nn, plot, tensorly  # noqa: F401

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "Factorization",
    "Interrupted",
    "Poset",
    "Progress",
    "RankSelection",
    "RestartTable",
    "factorize",
    "load",
    "project",
    "select_rank",
]
_FRONTS = ("datasets", "distributed", "geometry", "nn", "plot", "tensorly")


def __getattr__(name: str) -> Any:
    """The fronts load on first use, because some need optional or slow imports."""
    if name in _FRONTS:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_FRONTS])
