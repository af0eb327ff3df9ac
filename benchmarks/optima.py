"""How often a default call finds the best fit, beside the best of as many starts of a peer with its own defaults."""

import statistics
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.decomposition import NMF
from tensorly.decomposition import non_negative_parafac_hals

from . import planted_optima, problems
from .harness import Row, once
from .problems import CP, RISING, Problem

_STARTS, _MANY_STARTS = 8, 200


class Goal(NamedTuple):
    problem: Problem
    loss: float


def _ours(problem: Problem, device: str) -> float:
    return problem.loss_of(tuple(problem.fit(device, seed=1).numpy()))


def _one_start_of_a_peer(problem: Problem, seed: int) -> CP:
    """It is not held to the orders, which can only lower its loss."""
    if problem.tensor.ndim == 2:
        model = NMF(problem.rank, init="random", random_state=seed)
        return None, [model.fit_transform(problem.tensor), model.components_.T]
    return tuple(non_negative_parafac_hals(problem.tensor, problem.rank, init="random", random_state=seed))


def _theirs(problem: Problem) -> float:
    return min(problem.loss_of(_one_start_of_a_peer(problem, seed)) for seed in range(_STARTS))


def _row(name: str, goals: Sequence[Goal], peer: str, summary: Callable[[np.ndarray], str], device: str) -> Row:
    """`summary` gets each data set's loss over its goal."""

    def cell(fit: Callable[[Problem], float]) -> str:
        seconds, losses = zip(*(once(partial(fit, goal.problem)) for goal in goals), strict=True)
        return f"{summary(np.divide(losses, [goal.loss for goal in goals]))}, in {statistics.median(seconds):.2g} s"

    figures = {"Data": name, "ndtorch": cell(partial(_ours, device=device)), "Beside": peer}
    return Row(name, np.nan, figures=figures | {"Its result": cell(_theirs) if peer else ""})


def _within(margin: float) -> Callable[[np.ndarray], str]:
    return lambda ratios: f"{(ratios <= 1 + margin).sum()} of {len(ratios)} within {100 * margin:g}%"


def _mean_excess(ratios: np.ndarray) -> str:
    return f"{(ratios - 1).clip(0).mean():.2%} above"


def _real(device: str, *tables: tuple[np.ndarray, Sequence[int]]) -> list[Goal]:
    posed = [Problem("", table, rank) for table, ranks in tables for rank in ranks]
    return [Goal(each, each.fit(device, restarts=_MANY_STARTS, seed=0).loss) for each in posed]


def found(device: str) -> Iterator[Row]:
    baselines = [planted_optima.on_a_baseline(seed, 10.0 ** (1 + seed % 5), (30, 20, 10), 2) for seed in range(10)]
    goals = [Goal(Problem("", tensor, 3, RISING), loss) for tensor, loss in baselines]
    yield _row("Baselines of 10 to 10⁵ times the signal", goals, "TensorLy", _within(0.05), device)

    faint = map(planted_optima.with_a_faint_component, range(20))
    goals = [Goal(Problem("", matrix.clip(0), 2, RISING), loss) for matrix, loss in faint]
    yield _row("A component 10⁴ times fainter than the first", goals, "scikit-learn", _within(0.05), device)

    ranks = [20, 30, 40, 20, 30, 20]
    counts = (planted_optima.sparse_counts(seed, rank) for seed, rank in enumerate(ranks))
    goals = [
        Goal(Problem("", each, rank, loss="poisson"), loss) for (each, loss), rank in zip(counts, ranks, strict=True)
    ]
    yield _row("Sparse counts from 20 to 40 components", goals, "", _within(0.002), device)

    cancer = load_breast_cancer().data
    goals = _real(device, (load_digits().data, (8, 14)), (cancer / cancer.std(0), (5, 10)))
    yield _row("Digits and breast cancer, at ranks 5 to 14", goals, "scikit-learn", _mean_excess, device)
    goals = _real(device, (problems.serology().tensor, (5, 8)), (np.nan_to_num(problems.il2().tensor), (6, 10)))
    yield _row("Serology and IL2, at ranks 5 to 10", goals, "TensorLy", _mean_excess, device)
