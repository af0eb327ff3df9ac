"""The default call, to convergence, beside an earlier release.

That release runs in a process of its own, as `python -m benchmarks.default GROUP POSITION DEVICE`.
"""

import json
import os
import statistics
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import ndtorch as nd

from . import problems
from .harness import Row, timed
from .problems import Problem

GROUPS: dict[str, list[Callable[[], Problem]]] = {
    "small": [
        problems.growth,
        problems.soybean,
        problems.il2,
        problems.mortality,
        problems.mental_health,
        problems.ccle,
        problems.kinetic,
        problems.dorrit,
    ],
    "large": [
        problems.covid,
        problems.covid_poisson,
        problems.metro,
        problems.pbmc,
        problems.pbmc_poisson,
        problems.large_cube,
        problems.high_rank,
    ],
    # Nothing is tuned on these.
    "untuned": [
        problems.sugar,
        problems.metro_gaussian,
        problems.pigs,
        problems.oxboys,
        problems.serology,
        problems.deaths,
        partial(problems.aggression, "poisson"),
    ],
}


class Measure(NamedTuple):
    release: str
    seconds: float
    loss: float
    converged: int
    restarts: int


def measure(problem: Problem, device: str) -> Measure:
    problem.fit(device, max_iter=8, tol=0, restarts=2)
    seconds, fit = timed(partial(problem.fit, device, seed=0))
    return Measure(
        nd.__version__, seconds, fit.loss, sum(restart.converged for restart in fit.restarts), len(fit.restarts)
    )


def _of_earlier_release(checkout: str, group: str, position: int, device: str) -> Measure:
    """`-P` keeps this folder's own ndtorch from coming first. An editable install would, so `-S` leaves that out."""
    paths = os.pathsep.join([checkout, str(Path(__file__).parents[1]), *sys.path[1:]])
    command = [sys.executable, "-P", "-S", "-m", __name__, group, str(position), device]
    return Measure(*json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": paths})))


def calls(group: str, device: str) -> Iterator[Row]:
    checkout, ratios = os.environ.get("NDTORCH_EARLIER"), []
    for position, load in enumerate(GROUPS[group] if problems.has_real_data() else ()):
        problem = load()
        ours = measure(problem, device)
        note = f"loss {ours.loss:.7g}; {ours.converged:,} of {ours.restarts:,} converged"
        if not checkout:
            yield Row(problem.title, ours.seconds, note=note)
            continue
        theirs = _of_earlier_release(checkout, group, position, device)
        ratios.append(theirs.seconds / ours.seconds)
        yield Row(
            problem.title,
            ours.seconds,
            theirs.release,
            theirs.seconds,
            f"{note} (then {theirs.loss:.7g}; {theirs.converged:,})",
        )
    if ratios:
        yield Row(f"**Geometric mean, {group} cases**", float("nan"), ratio=statistics.geometric_mean(ratios))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measure(GROUPS[sys.argv[1]][int(sys.argv[2])](), sys.argv[3])))
