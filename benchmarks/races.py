"""Races to within 0.1% of the best loss that either side finds. One rule times both."""

import contextlib
import math
import statistics
from collections.abc import Iterator
from functools import partial

from . import peers, problems
from .harness import LONG, Curve, Row, once, settle, timed
from .peers import Side
from .problems import Problem, planted, planted_counts

GOAL = 1.001
_STALLED = 1e-5  # a doubling of the iterations that gains less than this share ends the search
_PATIENCE = 12.0  # seconds, for the longest call of a side that is still improving
_BISECTIONS = 3  # so "just enough iterations" is at most an eighth too many


class Trial:
    """One side from one seed. Its iterations double until it has stalled, or its next call would be too long.

    Given a goal, it also ends there.
    """

    def __init__(self, problem: Problem, side: Side, seed: int, goal: float = 0.0) -> None:
        self._problem, self._run, self.curve = problem, partial(_run_from, side, seed), Curve([], [])
        self._run(1)
        settle()
        seconds, losses = self.curve
        while not (seconds and (2 * seconds[-1] > _PATIENCE or losses[-1] <= goal)) and not _has_stalled(losses):
            taken, model = once(partial(self._run, 2 ** len(losses)))
            seconds.append(taken)
            losses.append(problem.loss_of(model))

    @property
    def best(self) -> float:
        return min((loss for loss in self.curve.losses if not math.isnan(loss)), default=math.inf)

    def seconds_to(self, goal: float) -> float:
        """Of a whole call with just enough iterations."""
        if self.best > goal:
            return math.inf
        rung = next(rung for rung, loss in enumerate(self.curve.losses) if loss <= goal)
        too_few, enough, seconds = 2**rung // 2, 2**rung, self.curve.seconds[rung]
        for _ in range(_BISECTIONS):
            if (middle := (too_few + enough) // 2) > too_few:
                taken, model = once(partial(self._run, middle))
                reaches = self._problem.loss_of(model) <= goal
                too_few, enough, seconds = (too_few, middle, taken) if reaches else (middle, enough, seconds)
        return seconds if seconds > LONG else timed(partial(self._run, enough), 0.3)[0]


def _run_from(side: Side, seed: int, iterations: int) -> problems.CP:
    return side.run(iterations, seed)


def _has_stalled(losses: list[float]) -> bool:
    return len(losses) > 4 and abs(losses[-2] - losses[-1]) <= _STALLED * losses[-1]


def race(problem: Problem, device: str, *others: Side, seeds: int = 3) -> Iterator[Row]:
    """A peer goes on until it is nearer to our best loss than a hundredth of the goal's margin."""
    ours = [Trial(problem, peers.ndtorch(problem, device), seed) for seed in range(seeds)]
    near_enough = (1 + (GOAL - 1) / 100) * min(trial.best for trial in ours)
    for peer in others:
        sides = ours, [Trial(problem, peer, seed, near_enough) for seed in range(seeds)]
        goal = GOAL * min(trial.best for side in sides for trial in side)
        our_time, their_time = (statistics.median(trial.seconds_to(goal) for trial in side) for side in sides)
        our_middle, their_middle = (sorted(side, key=lambda trial: trial.best)[seeds // 2] for side in sides)
        note = ""
        if math.inf in (our_time, their_time):
            longest = their_middle.curve.seconds[-1]
            note = f"losses {our_middle.best:.5g} and, after {longest:.2g} s, {their_middle.best:.5g}"
        yield Row(problem.title, our_time, peer.name, their_time, note, (our_middle.curve, their_middle.curve))


def _matrix_peers(problem: Problem) -> list[Side]:
    return [peers.scikit_learn(problem), peers.planc(problem)]


def real(device: str) -> Iterator[Row]:
    ordered = Problem("Planted, rising", planted((60, 50, 40), 4, rising=[1]), 4, problems.RISING)
    yield from race(ordered, device, peers.tensorly_constrained(ordered), seeds=1)
    if problems.has_real_data():
        growth, covid, pbmc = problems.growth(), problems.covid(), problems.pbmc()
        for problem in (growth, covid):
            yield from race(problem, device, peers.tensorly_constrained(problem), seeds=1)
        with contextlib.ExitStack() as stack:
            in_r = [stack.enter_context(peers.rcppml(pbmc))] if peers.has_rcppml() else []
            yield from race(pbmc, device, peers.scikit_learn(pbmc), *in_r, seeds=1)


def gaussian(device: str) -> Iterator[Row]:
    for shape, rank, seeds in (((300, 200), 5, 3), ((2000, 500), 10, 1)):
        problem = Problem("Planted", planted(shape, rank), rank)
        yield from race(problem, device, *_matrix_peers(problem), seeds=seeds)
    cube, tall = Problem("Planted", planted((100,) * 3, 10), 10), Problem("Planted", planted((20_000, 12, 8), 5), 5)
    yield from race(cube, device, peers.tensorly_hals(cube), peers.genten(cube), seeds=1)
    yield from race(tall, device, peers.tensorly_hals(tall), seeds=1)


def poisson(device: str) -> Iterator[Row]:
    matrix = Problem("Planted, Poisson", planted_counts((300, 200), 5), 5, loss="poisson")
    yield from race(matrix, device, peers.scikit_learn(matrix), seeds=1)
    tensor = Problem("Planted, Poisson", planted_counts((60, 50, 40), 5), 5, loss="poisson")
    yield from race(tensor, device, peers.gcp_opt(tensor))
