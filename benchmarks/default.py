"""The default call, to convergence."""

from collections.abc import Iterator
from functools import partial

import ndtorch as nd

from . import problems
from .harness import Row, timed
from .problems import RISING, Problem, planted


def _row(problem: Problem, device: str, **options: int) -> Row:
    problem.fit(device, max_iter=2, tol=0, **options)
    seconds, fit = timed(partial(problem.fit, device, seed=0, **options))
    converged = sum(restart.converged for restart in fit.restarts)
    note = f"`{fit.solver}`; loss {fit.loss:.6g}; {converged:,} of {len(fit.restarts):,} restarts converged"
    return Row(problem.title, seconds, note=note)


def calls(device: str) -> Iterator[Row]:
    external = problems.growth, problems.covid, problems.covid_poisson, problems.ccle, problems.pbmc
    for load in (*(external if problems.has_real_data() else ()), problems.kinetic):
        yield _row(load(), device)
    health = nd.datasets.load_mental_health()
    yield _row(Problem("Mental health", health.tensor, 2, health.orders), device, restarts=2048)
    cube = planted((200,) * 3, 10, rising=(0, 1)).astype("float32")
    yield _row(Problem("Planted, float32", cube, 10, ["increasing", "increasing", None]), device, restarts=16)
    yield _row(Problem("Planted, β = 1.5", planted((60, 50, 40), 5, rising=[1]), 5, RISING, 1.5), device)
