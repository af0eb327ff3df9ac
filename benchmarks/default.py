"""The default call, to convergence."""

from collections.abc import Callable, Iterator
from functools import partial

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


def calls(group: str, device: str) -> Iterator[Row]:
    for load in GROUPS[group] if problems.has_real_data() else ():
        problem = load()
        problem.fit(device, max_iter=8, tol=0, restarts=2)
        seconds, fit = timed(partial(problem.fit, device, seed=0))
        converged = sum(restart.converged for restart in fit.restarts)
        yield Row(problem.title, seconds, note=f"loss {fit.loss:.7g}; {converged:,} of {len(fit.restarts):,} converged")
