"""Choosing the rank: the paper's elbow curve, and cross-validation on held-out cells."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._backends import Backend
from ._base import checks
from ._base.arrays import to_numpy
from ._base.types import Array
from ._factorization import Factorization
from ._factorize import factorize, factorize_quietly
from ._inputs.options import fresh_seed, read_seed
from ._inputs.table import read_table
from ._operands.cells import DenseCells, SparseCells, observed
from ._operands.losses import read_loss
from ._operands.streaming import to_device


@dataclasses.dataclass(frozen=True, repr=False)
class RankSelection:
    """The result of `select_rank`.

    Attributes
    ----------
    ranks : array
    loss : array
        The loss on all observed cells, per rank: the elbow curve.
    cv_loss, cv_error : arrays
        The loss summed over held-out cells, and the standard error of its excess over the least one.
    rank : int
        The recommendation: the least rank whose excess is within one standard error.
    fits : dict
        The `Factorization` of all observed cells, by rank.
    """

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
    tensor: Any, ranks: int | Iterable[int], orders: Any = None, *, folds: int = 5, seed: Any = None, **options: Any
) -> RankSelection:
    """Fit each rank to all observed cells, and cross-validate it on held-out ones.

    Parameters
    ----------
    tensor, orders, seed, **options
        As in `factorize`.
    ranks : int or iterable of int
        The ranks to try. An integer n stands for 1 to n.
    folds : int
        The observed cells are dealt at random into this many parts, each held out once.
    """
    ranks = range(1, checks.integer("ranks", ranks, 1) + 1) if not isinstance(ranks, Iterable) else ranks
    tried = sorted({checks.integer("each of ranks", rank, 1) for rank in ranks})
    if not tried:
        raise ValueError("ranks is empty; give at least one rank")
    if options.get("checkpoint") is not None or not isinstance(options.get("init", ""), str):
        raise ValueError("select_rank runs many fits, so it takes neither a checkpoint nor a (weights, factors) init")
    folds, seed = checks.integer("folds", folds, 2), read_seed(seed)
    seed = fresh_seed() if seed is None else seed
    table = read_table(tensor, options.get("mask"), options.get("cell_weights"), options.get("absent", "zero"))
    fits = {rank: factorize(tensor, rank, orders, seed=seed, **options) for rank in tried}

    shared = {name: value for name, value in options.items() if name not in ("mask", "cell_weights", "absent")}
    losses = np.empty((len(tried), folds))
    for fold, (training, held_out) in enumerate(_folds(table.cells, folds, seed)):
        for row, rank in enumerate(tried):
            fit = factorize_quietly(dataclasses.replace(table, cells=training), rank, orders, seed=seed, **shared)
            losses[row, fold] = _held_out_loss(fit, *held_out)

    totals, fitted = losses.sum(1), np.array([fit.loss for fit in fits.values()])
    best = int(np.argmin(totals))
    # Folds are paired across ranks, so the noise that all ranks share cancels from the error.
    errors = (losses - losses[best]).std(1, ddof=1) * np.sqrt(folds)
    exact = 1e-7 * max((abs(fit.history[0]) for fit in fits.values() if fit.n_iter), default=0.0)
    excess = totals - totals[best]
    # One wild fold inflates the error as much as the excess, so most folds must agree as well.
    typical = np.median(losses - losses[best], axis=1) * folds
    close = (excess <= errors + exact) & (typical <= 0.05 * abs(totals[best]) + exact)
    return RankSelection(np.array(tried), fitted, totals, errors, tried[int(np.argmax(close))], fits)


def _folds(cells: DenseCells | SparseCells, folds: int, seed: int) -> Iterator[tuple[Any, tuple[Tensor, ...]]]:
    """Each fold's training cells, and the indices, values and weights of its held-out ones."""
    if isinstance(cells, SparseCells) and not cells.absent_missing:
        raise ValueError(
            "select_rank cannot hold out the absent zeros of a sparse tensor; pass it dense, or absent='missing'"
        )
    piece: Any = slice(None) if isinstance(cells, SparseCells) else tuple(slice(0, size) for size in cells.shape)
    values, weights = observed(to_device(cells.read(piece), torch.device("cpu")), torch.float64)
    seen = weights.nonzero().T
    if seen.shape[1] < folds:
        raise ValueError(f"folds is {folds}, but the tensor has only {seen.shape[1]} observed cells")
    dealt = torch.from_numpy(np.random.default_rng(seed).permutation(seen.shape[1]) % folds)
    for fold in range(folds):
        held, mask = tuple(seen[:, dealt == fold]), weights > 0
        mask[held] = False
        if isinstance(cells, SparseCells):
            training: Any = dataclasses.replace(cells, mask=mask, weights=weights, per_cell=True)
            yield training, (cells.indices.cpu()[:, held[0]], values[held], weights[held])
        else:
            yield dataclasses.replace(cells, mask=mask), (torch.stack(held), values[held], weights[held])


def _held_out_loss(fit: Factorization, indices: Tensor, values: Tensor, weights: Tensor) -> float:
    terms = torch.from_numpy(to_numpy(fit.weights) * fit._fits.total[0]).double()
    for factor, index in zip(fit.factors, indices, strict=True):
        terms = terms * torch.from_numpy(to_numpy(factor))[index]
    loss, model = read_loss(fit._fits.setting.loss), terms.sum(-1)
    if loss.beta is not None and loss.beta <= 1:  # one predicted zero would make every rank infinitely bad
        model = torch.maximum(model, 1e-3 * values)
    return float(loss.total(Backend(), values, weights, model[None]))
