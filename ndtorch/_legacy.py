"""The private modules that pickles of 0.1.0 name. Later pickles name only `ndtorch` and its public modules."""

import sys
from types import ModuleType

from ._api.factorization import Factorization, load
from ._api.factorize import factorize
from ._api.fitting import Interrupted
from ._api.project import project
from ._api.selection import RankSelection, select_rank
from ._base.checks import ConvergenceWarning
from ._orders.constraints import UnimodalAlong
from ._results.restarts import Description, Restarts

_MOVED: dict[str, dict[str, object]] = {
    "_checks": {"ConvergenceWarning": ConvergenceWarning},
    "_factorization": {"Factorization": Factorization, "load": load},
    "_factorize": {"factorize": factorize},
    "_fitting": {"Interrupted": Interrupted},
    "_orders.plan": {"UnimodalAlong": UnimodalAlong},
    "_projection": {"project": project},
    "_results.fits": {"Fits": Restarts, "Setting": Description},
    "_selection": {"RankSelection": RankSelection, "select_rank": select_rank},
}


def keep_old_pickles_loading() -> None:
    for name, members in _MOVED.items():
        vars(sys.modules.setdefault(f"ndtorch.{name}", ModuleType(f"ndtorch.{name}"))).update(members)
