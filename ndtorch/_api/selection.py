"""Choosing the rank: the paper's elbow curve, and cross-validation on held-out cells."""

import dataclasses
import itertools
import math
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np

from .._base import checks
from .._base.types import Array
from .._engine.memory import Memory
from .._engine.solve import Outcome, check_affordable
from .._inputs.arguments import Arguments, FitOptions, Orders, Seed
from .._inputs.data import Data
from .._inputs.factors import CP
from .._inputs.options import definite_seed
from .._inputs.request import Request, read_request, read_tensor_argument
from .._losses import read_loss
from .._operands.cells import Cells, DenseCells, SparseCells
from .._operands.observed import Parts
from .._operands.routes import visited_cells
from .._orders.cone import Cone
from .._results.comparison import best_match
from .._results.restarts import Restarts
from .concurrency import map_at_once, sharing_of
from .diagnosis import warn_about
from .factorization import Factorization
from .fitting import outcome_of
from .folds import Fold, make_folds
from .observations import host_limit
from .scores import Scores, scores

_RANKS_WITHOUT_GAIN = 2  # after which "auto" stops; one alone may have missed its optimum
_GREATEST_RANK = 64  # that "auto" tries
_ROUNDING = 1e-7  # as a share of the loss at the lowest rank
_FOLD_TOL = 1e-5  # a held-out loss is far noisier than this
_NEW_POOLED_COLUMN = 0.01  # in place of zeros, whose variance would never grow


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
        The loss summed over held-out cells, and the standard error of its excess over the least one. The wildest
        cells and folds count only as much as the next wildest.
    stability : array
        From 0 to 1: how well the factors fitted to different folds match, as in `compare_restarts`. It falls once
        components follow the noise, or are not unique.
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
    stability: Array | None = None  # a pickle of 0.3.0 has none

    @property
    def fit(self) -> Factorization:
        """The fit at the recommended rank."""
        return self.fits[self.rank]

    def __repr__(self) -> str:
        stability = np.full(len(self.ranks), np.nan) if self.stability is None else self.stability
        rows = zip(self.ranks, self.loss, self.cv_loss, self.cv_error, stability, strict=True)
        lines = [
            f"{rank:4}  {loss:12.6g}  {held_out:12.6g}  {error:9.3g}  {match:9.2f}"
            + "  recommended" * bool(rank == self.rank)
            for rank, loss, held_out, error, match in rows
        ]
        return "\n".join(["rank          loss       cv_loss   cv_error  stability", *lines])


class _Rank(NamedTuple):
    """What one rank gave."""

    outcome: Outcome  # on all cells
    of_folds: list[Restarts]  # each one's best
    held_out: list[Array]  # each fold's losses


def select_rank(
    tensor: Any,
    ranks: int | Iterable[int] | Literal["auto"],
    orders: Orders = None,
    *,
    folds: int = 5,
    seed: Seed = None,
    **options: Unpack[FitOptions],
) -> RankSelection:
    """Fit each rank to all observed cells, and cross-validate it on held-out ones.

    One restart of each rank begins at the fit of the rank below. So without penalties or pooling, the loss never rises
    with the rank.

    Parameters
    ----------
    tensor, orders, seed, **options
        As in `factorize`.
    ranks : int, iterable of int or "auto"
        The ranks to try. An integer n stands for 1 to n. With "auto", they rise until two in a row have not lowered
        the held-out loss.
    folds : int
        The observed cells are dealt at random into this many parts, each held out once. In a large sparse tensor of
        counts, each count is divided among the parts instead.

    Returns
    -------
    RankSelection

    Warns
    -----
    ModelWarning
        If it recommends the greatest of several ranks, since a greater one may be better.

    References
    ----------
    Wold (1978), Cross-validatory estimation of the number of components in factor and principal components models.
    Breiman, Friedman, Olshen and Stone (1984), Classification and Regression Trees, for the one-standard-error rule.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> table = rng.random((40, 2)) @ rng.random((2, 12)).cumsum(1) + rng.normal(0, 0.01, (40, 12))
    >>> nd.select_rank(table, "auto", [None, "increasing"], seed=0).rank
    2
    """
    given = _read_ranks(ranks)
    folds, seed = checks.integer("folds", folds, 2), definite_seed(seed)
    arguments = Arguments(seed=seed).updated(options)
    if arguments.checkpoint is not None or not isinstance(arguments.init, str):
        raise ValueError("select_rank runs many fits, so it takes neither a checkpoint nor a (weights, factors) init")
    data = read_tensor_argument(tensor, arguments)
    candidates = given or _automatic_ranks(data, orders, arguments)
    dearest = read_request(data, candidates[-1 if given else 0], orders, arguments)
    check_affordable(dearest, Memory(dearest))
    limit = host_limit(arguments.memory_limit)
    parts = list(make_folds(data.cells, dearest.model.loss, folds, seed, limit))

    tried: list[_Rank] = []
    for rank in candidates:
        tried.append(_try(read_request(data, rank, orders, arguments), parts, tried[-1] if tried else None))
        if not given and len(tried) - 1 - _recommend(tried)[1] >= _RANKS_WITHOUT_GAIN:
            break
    found, recommended = _recommend(tried)
    for position, each in enumerate(tried):
        warn_about(each.outcome, convergence=True, model=position == recommended)  # higher ranks overfit by design
    if recommended == len(tried) - 1 > 0:
        _warn_of_the_greatest(candidates[recommended], bool(given))
    fits = {rank: Factorization(each.outcome.restarts) for rank, each in zip(candidates, tried, strict=False)}
    fitted = np.array([fit.loss + _loss_of_a_perfect_fit(fit, data.cells, limit) for fit in fits.values()])
    stability = np.array([_stability(each.of_folds) for each in tried])
    return RankSelection(np.array(list(fits)), fitted, *found, candidates[recommended], fits, stability)


def _read_ranks(ranks: Any) -> list[int] | None:
    """None for "auto"."""
    if isinstance(ranks, str):
        checks.choice("ranks", ranks, ("auto",))
        return None
    ranks = range(1, checks.integer("ranks", ranks, 1) + 1) if not isinstance(ranks, Iterable) else ranks
    if not (given := sorted({checks.integer("each of ranks", rank, 1) for rank in ranks})):
        raise ValueError("ranks is empty; give at least one rank")
    return given


def _automatic_ranks(data: Data, orders: Orders, arguments: Arguments) -> list[int]:
    """From the number of known columns, to the rank at which a model with no orders could fit any data."""
    shape = data.cells.shape
    known = read_request(data, max(shape) + _GREATEST_RANK, orders, arguments).model.known
    least = max(1 if each is None else each.shape[1] for each in known)
    return list(range(least, max(least, min(math.prod(shape) // max(shape), _GREATEST_RANK)) + 1))


def _warn_of_the_greatest(rank: int, was_given: bool) -> None:
    remedy = "try greater ranks, or 'auto'" if was_given else "the data may have no low rank; name greater ones to try"
    message = f"select_rank recommends {rank}, the greatest rank that it tried, so a greater one may be better"
    checks.warn(f"{message}; {remedy}", checks.ModelWarning)


def _try(request: Request, folds: list[Fold], below: _Rank | None) -> _Rank:
    earlier = [below.outcome.restarts, *below.of_folds] if below else [None] * (1 + len(folds))
    looser = dataclasses.replace(request.options, tol=request.options.tol and max(request.options.tol, _FOLD_TOL))

    def fit(position: int) -> tuple[Outcome, Array]:
        fold = folds[position - 1] if position else None
        data = dataclasses.replace(request.data, cells=fold.training) if fold else request.data
        own = Request(data, request.model, looser if fold else request.options)
        outcome = outcome_of(_begun_at(own, earlier[position]), Factorization)
        if fold is None:
            return _no_worse_than(outcome, earlier[0]), np.empty(0)
        loss = outcome.request.model.loss
        best = fold.best_of(outcome.restarts, loss, host_limit(request.options.memory_limit))
        return outcome._replace(restarts=best), fold.losses(loss, CP(*best.cp()), outcome.survey)

    count = len(earlier)
    outcomes, losses = zip(*map_at_once(fit, range(count), sharing_of(request, request.data.cells, count)), strict=True)
    return _Rank(outcomes[0], [each.restarts for each in outcomes[1:]], list(losses[1:]))


def _begun_at(request: Request, below: Restarts | None) -> Request:
    """The first restart begins at that model. Each new component is zero in one mode, and random in the others."""
    if below is None:
        return request
    model, (weights, factors) = request.model, below.cp()
    count, plans = model.rank - len(weights), model.plans
    bits = np.random.PCG64([request.options.seed or 0, model.rank])
    new = [Cone(plan).random_columns(bits, range(1), count)[0].T / math.sqrt(plan.size) for plan in plans]
    zero = next((mode for mode, plan in enumerate(plans) if plan.is_free), 0) if model.pooled is None else model.pooled
    new[zero] *= 0.0 if model.pooled is None else _NEW_POOLED_COLUMN
    start = CP(
        np.append(weights, [weights.mean() or 1.0] * count), list(map(np.hstack, zip(factors, new, strict=True)))
    )
    options = dataclasses.replace(request.options, keeps_basin=False)
    return Request(request.data, dataclasses.replace(model, start=start), options)


def _no_worse_than(outcome: Outcome, below: Restarts | None) -> Outcome:
    """Among restarts that tie, `factorize` may prefer the smallest model to the least loss."""
    is_worse = below is not None and outcome.restarts.objective[0] > below.objective[0]
    return outcome._replace(restarts=outcome.restarts.ranked()) if is_worse else outcome


def _recommend(tried: list[_Rank]) -> tuple[Scores, int]:
    """With the position of the rank to choose."""
    found, first = scores([each.held_out for each in tried]), tried[0].outcome.restarts
    rounding = _ROUNDING * abs(first.loss[0])
    if first.relative_error is not None and first.relative_error[0] < math.sqrt(np.finfo(first.cp()[0].dtype).eps):
        rounding = math.inf  # it is exact already
    return found, found.least_within_error(rounding)


def _stability(fits: list[Restarts]) -> float:
    pairs = itertools.combinations(fits, 2)
    matches = [best_match([factor[0] for factor in one.factors], other.factors)[1][0] for one, other in pairs]
    return float(np.clip(np.mean(matches), 0, 1))


def _loss_of_a_perfect_fit(fit: Factorization, cells: Cells, limit: int) -> float:
    if fit.dispersion is None:
        return 0.0
    loss = read_loss(fit._restarts.description.loss)
    visited = visited_cells(cells, loss)
    assert isinstance(visited, DenseCells | SparseCells)
    return sum(loss.loss_of_a_perfect_fit(part.values.numpy(), part.weights.numpy()) for part in Parts(visited, limit))
