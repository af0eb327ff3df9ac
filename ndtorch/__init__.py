"""Order-constrained tensor factorization: McCormack's nondecreasing rank (arXiv:2509.00265) in PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from ._api.bootstrap import bootstrap
from ._api.equivalents import Equivalents, equivalents
from ._api.factorization import Factorization, load
from ._api.factorize import factorize
from ._api.fitting import Interrupted, Progress
from ._api.intervals import Bootstrap
from ._api.project import project
from ._api.selection import RankSelection, select_rank
from ._base.checks import ConvergenceWarning, ModelWarning
from ._base.openmp import prepare_for_forks
from ._base.version import __version__ as __version__
from ._inputs.files import read_tensor
from ._inputs.long import LongTable, from_frame
from ._legacy import keep_old_pickles_loading
from ._orders.constraints import UnimodalAlong as UnimodalAlong  # not public, but pickles of a fit's orders name it
from ._orders.curve import Curve
from ._orders.poset import Poset
from ._results.comparison import RestartTable

__all__ = [
    "Bootstrap",
    "ConvergenceWarning",
    "Curve",
    "Equivalents",
    "Factorization",
    "Interrupted",
    "LongTable",
    "ModelWarning",
    "Poset",
    "Progress",
    "RankSelection",
    "RestartTable",
    "bootstrap",
    "equivalents",
    "factorize",
    "from_frame",
    "load",
    "project",
    "read_tensor",
    "select_rank",
]
_FRONTS = ("datasets", "distributed", "geometry", "losses", "nn", "plot", "sklearn", "tensorly")

for _function in (bootstrap, equivalents, factorize, from_frame, load, project, read_tensor, select_rank):
    _function.__module__ = __name__  # where pickles look for it
keep_old_pickles_loading()
prepare_for_forks()

if TYPE_CHECKING:
    from . import datasets, distributed, geometry, losses, nn, plot, sklearn, tensorly  # noqa: F401
else:

    def __getattr__(name: str) -> Any:
        """The fronts load on first use, because some need optional or slow imports."""
        if name in _FRONTS:
            return importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_FRONTS])
