"""Choosing the rank: the paper's elbow curve, and cross-validation on held-out cells."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Unpack

import numpy as np

from .._base import checks
from .._base.types import Array
from .._engine.memory import Memory
from .._engine.solve import check_affordable
from .._inputs.arguments import Arguments, FitOptions, Orders, Seed
from .._inputs.options import definite_seed
from .._inputs.request import Request, read_request, read_tensor_argument
from .._losses import read_loss
from .._operands.cells import Cells, DenseCells, SparseCells
from .._operands.observed import Parts
from .._operands.routes import visited_cells
from .diagnosis import warn_about
from .factorization import Factorization
from .fitting import outcome_of, run_request
from .folds import Fold, make_folds
from .observations import host_limit

_WILD = 1e150  # stands in for a held-out loss that overflows, so that it can be squared


@dataclasses.dataclass(frozen=True, repr=False)
class RankSelection:
    """The result of `select_rank`.

    Attributes
    ----------
    ranks : array
    loss : array
        The loss on all observed cells, per rank: the elbow curve. If each rank estimated its own dispersion, this and
        `cv_loss` are whole negative log-likelihoods, so that they can be compared.
    cv_loss, cv_error : arrays
        The loss summed over held-out cells, and the standard error of its excess over the least one.
    rank : int
        The recommendation: the least rank whose excess is within one standard error.
    fits : dict
        The `Factorization` of all observed cells, by rank.
    """

    __module__ = "ndtorch"  # where pickles look for it
    ranks: Array
    loss: Array
    cv_loss: Array
    cv_error: Array
    rank: int
    fits: dict[int, Factorization]

    @property
    def fit(self) -> Factorization:
        """The fit at the recommended rank."""
        return self.fits[self.rank]

    def __repr__(self) -> str:
        rows = zip(self.ranks, self.loss, self.cv_loss, self.cv_error, strict=True)
        lines = [
            f"{r:4}  {a:12.6g}  {b:12.6g}  {c:9.3g}{'  recommended' * bool(r == self.rank)}" for r, a, b, c in rows
        ]
        return "\n".join(["rank          loss       cv_loss   cv_error", *lines])


def select_rank(
    tensor: Any,
    ranks: int | Iterable[int],
    orders: Orders = None,
    *,
    folds: int = 5,
    seed: Seed = None,
    **options: Unpack[FitOptions],
) -> RankSelection:
    """Fit each rank to all observed cells, and cross-validate it on held-out ones.

    Parameters
    ----------
    tensor, orders, seed, **options
        As in `factorize`.
    ranks : int or iterable of int
        The ranks to try. An integer n stands for 1 to n.
    folds : int
        The observed cells are dealt at random into this many parts, each held out once. Of large sparse
        counts, the events are dealt instead.
    """
    ranks = range(1, checks.integer("ranks", ranks, 1) + 1) if not isinstance(ranks, Iterable) else ranks
    tried = sorted({checks.integer("each of ranks", rank, 1) for rank in ranks})
    if not tried:
        raise ValueError("ranks is empty; give at least one rank")
    folds, seed = checks.integer("folds", folds, 2), definite_seed(seed)
    arguments = Arguments(seed=seed).updated(options)
    if arguments.checkpoint is not None or not isinstance(arguments.init, str):
        raise ValueError("select_rank runs many fits, so it takes neither a checkpoint nor a (weights, factors) init")
    data = read_tensor_argument(tensor, arguments)
    requests = [read_request(data, rank, orders, arguments) for rank in tried]
    check_affordable(requests[-1], Memory(requests[-1]))
    limit = host_limit(arguments.memory_limit)
    parts = make_folds(data.cells, requests[0].model.loss, folds, seed, limit)

    outcomes = [outcome_of(each, Factorization) for each in requests]
    fits = {rank: Factorization(outcome.restarts) for rank, outcome in zip(tried, outcomes, strict=True)}
    losses = np.array([[_held_out_loss(request, fold) for request in requests] for fold in parts]).T
    losses = np.nan_to_num(losses, nan=_WILD).clip(None, _WILD)
    errors, recommended = _recommend(losses, fits)
    for position, outcome in enumerate(outcomes):
        warn_about(outcome, convergence=True, model=position == recommended)  # higher ranks overfit by design
    fitted = np.array([fit.loss + _loss_of_a_perfect_fit(fit, data.cells, limit) for fit in fits.values()])
    return RankSelection(np.array(tried), fitted, losses.sum(1), errors, tried[recommended], fits)


def _held_out_loss(request: Request, fold: Fold) -> float:
    training = dataclasses.replace(request, data=dataclasses.replace(request.data, cells=fold.training))
    best = run_request(training, Factorization, warn_of_convergence=False, warn_of_model=False)._own()
    return fold.loss(read_loss(best.description.loss), *best.cp())


def _loss_of_a_perfect_fit(fit: Factorization, cells: Cells, limit: int) -> float:
    if fit.dispersion is None:
        return 0.0
    loss = read_loss(fit._restarts.description.loss)
    visited = visited_cells(cells, loss)
    assert isinstance(visited, DenseCells | SparseCells)
    return sum(loss.loss_of_a_perfect_fit(part.values.numpy(), part.weights.numpy()) for part in Parts(visited, limit))


def _recommend(losses: Array, fits: dict[int, Factorization]) -> tuple[Array, int]:
    """From (ranks, folds) losses: each rank's standard error, and the position of the one to choose."""
    totals, folds = losses.sum(1), losses.shape[1]
    best = int(np.argmin(totals))
    # Folds are paired across ranks, so the noise that all ranks share cancels from the error.
    errors = (losses - losses[best]).std(1, ddof=1) * np.sqrt(folds)
    exact = 1e-7 * max(map(_scale_of_loss, fits.values()))
    excess = totals - totals[best]
    # One wild fold inflates the error as much as the excess, so most folds must agree as well.
    typical = np.median(losses - losses[best], axis=1) * folds
    close = (excess <= errors + exact) & (typical <= 0.05 * abs(totals[best]) + exact)
    return errors, int(np.argmax(close))


def _scale_of_loss(fit: Factorization) -> float:
    """Beside which a loss can be said to be rounding."""
    return abs(fit.history[0]) if fit.n_iter else 0.0
