"""How sure a fit is: refit it to resampled data, and read intervals off the refits."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, Unpack

import numpy as np
import torch

from .._base import checks
from .._base.arrays import to_numpy
from .._base.types import Array
from .._inputs.arguments import Arguments, FitOptions, Seed
from .._inputs.axes import Axis
from .._inputs.data import Data
from .._inputs.factors import CP
from .._inputs.options import definite_seed
from .._inputs.request import Request, read_request, read_tensor_argument
from .._operands.cells import Cells, DenseCells, SparseCells, StackedCells
from .._operands.cp import cp_to_tensor
from .._operands.listing import Observed
from .._results.comparison import best_match
from .._results.restarts import Restarts
from .factorization import Factorization
from .fitting import run_request
from .observations import observations
from .resampling import degrees_of_freedom, draw_events, resampler
from .transform import inherited_absent, loss_of

_MOST_STACKED_CELLS = 4096  # tensors this small are refitted as one batch
_CELLS_AT_ONCE = 1 << 22  # counting every draw


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Bootstrap:
    """The result of `bootstrap`. Intervals are percentiles of the refits, laid out like the fit.

    Attributes
    ----------
    fit : Factorization
    converged : (draws,) array
    seed : int
        Passing it to `bootstrap` repeats the draws.
    """

    __module__ = "ndtorch"  # where pickles look for it
    fit: Factorization
    converged: Array
    seed: int
    _weights: Array  # (draws, rank)
    _factors: list[Array]  # (draws, size, rank): each column is matched to the fit's, and has its norm

    def __len__(self) -> int:
        return len(self.converged)

    def _interval(self, draws: Array, level: float) -> Array:
        if not checks.is_real(level) or not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, but got {checks.shown(level)}")
        return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)

    def _like_the_fit(self, bounds: Array) -> tuple[Any, Any]:
        like = self.fit.weights
        lower, upper = torch.from_numpy(bounds).to(like) if torch.is_tensor(like) else bounds.astype(like.dtype)
        return lower, upper

    def cells(self, level: float = 0.9) -> tuple[Any, Any]:
        """(lower, upper) for every cell of `fit.to_tensor()`."""
        first, *others = self._factors
        rows = max(1, _CELLS_AT_ONCE // (len(self) * math.prod(self.fit.shape[1:])))

        def models(start: int) -> Array:
            factors = [first[:, start : start + rows], *others]
            return np.stack([cp_to_tensor(weights, own) for weights, *own in zip(self._weights, *factors, strict=True)])

        slabs = [self._interval(models(start), level) for start in range(0, self.fit.shape[0], rows)]
        return self._like_the_fit(np.concatenate(slabs, 1))

    def factors(self, level: float = 0.9) -> list[tuple[Any, Any]]:
        """Per mode, (lower, upper) for `fit.factors[mode]`."""
        return [self._like_the_fit(self._interval(factor, level)) for factor in self._factors]

    def weights(self, level: float = 0.9) -> tuple[Any, Any]:
        """(lower, upper) for `fit.weights`."""
        return self._like_the_fit(self._interval(self._weights, level))

    def __repr__(self) -> str:
        return f"<Bootstrap of {len(self)} draws, {self.converged.sum()} converged, at rank {self.fit.rank}>"


def bootstrap(
    tensor: Any, fit: Factorization, *, draws: int = 200, seed: Seed = None, **options: Unpack[FitOptions]
) -> Bootstrap:
    """Resample the data about a fit, refit each draw from the fit, and align the components.

    Poisson and multinomial data are drawn from the model, with weights as exposures. The Gaussian loss and callables
    resample residuals. Any other beta draws from a gamma distribution with that beta's variance.

    Parameters
    ----------
    tensor
        The data that were fitted, with the same `mask` and `cell_weights` among the options.
    fit : Factorization
        Its orders, loss, penalties, and fixed, known and signed modes carry over.
    draws : int
    seed, **options
        As in `factorize`.
    """
    if not isinstance(fit, Factorization):
        raise TypeError(f"fit must be a Factorization, but got {type(fit).__name__}")
    draws, seed, own = checks.integer("draws", draws, 2), definite_seed(seed), fit._own()
    arguments = Arguments(seed=seed, progress=False).updated({**inherited_absent(own.description, tensor), **options})
    arguments.refuse("bootstrap", "init", "restarts", "fixed_modes", "known", "signed", "checkpoint", "callback")
    data = read_tensor_argument(tensor, arguments)
    cp = CP(own.weights[0] * own.total[0], [factor[0].astype(np.float64) for factor in own.factors])
    request = _refit_request(data, own, cp, arguments.updated(_settings(own, options)))

    parts = []
    for cells, count in _resampled(data, own, cp, request, draws, np.random.default_rng(seed)):
        posed = Request(
            dataclasses.replace(request.data, cells=cells),
            request.model,
            dataclasses.replace(request.options, restarts=count),
        )
        parts.append(
            run_request(posed, lambda restarts: restarts.on(None), warn_of_convergence=False, warn_of_model=False)
        )
    refits = Restarts.join(parts)
    if request.options.tol and refits.converged.mean() < 0.9:
        message = f"{draws - refits.converged.sum()} of {draws} refits had not converged; raise max_iter or tol"
        checks.warn(message, checks.ConvergenceWarning)
    return Bootstrap(fit, refits.converged, seed, *_aligned(refits, own))


def _settings(own: Restarts, options: FitOptions) -> dict[str, Any]:
    """The fit's own, except where the caller gave others."""
    description = own.description
    known = {mode: own.factors[mode][0, :, :count] for mode, count in enumerate(description.known or ()) if count}
    l1, l2 = zip(*description.penalties, strict=True) if description.penalties else (0.0, 0.0)
    return {
        "loss": loss_of(description, options),
        "fixed_modes": description.fixed_modes,
        "signed": description.signed_modes,
        "known": known,
        "l1": options.get("l1", l1),
        "l2": options.get("l2", l2),
    }


def _refit_request(data: Data, own: Restarts, cp: CP, arguments: Arguments) -> Request:
    """Laid out like the fit, with a stand-in for the cells."""
    shape = tuple(map(len, cp.factors))
    axes = [Axis(name) for name in own.description.mode_names]
    placeholder = Data(DenseCells(np.broadcast_to(0.0, shape)), axes, data.dtype, data.device)
    request = read_request(placeholder, len(cp.weights), own.description.orders, arguments.updated({"init": tuple(cp)}))
    return dataclasses.replace(request, model=dataclasses.replace(request.model, start_method="given"))


def _resampled(
    data: Data, own: Restarts, cp: CP, request: Request, draws: int, generator: np.random.Generator
) -> Iterator[tuple[Cells, int]]:
    """Cells, and how many draws they hold."""
    loss, shape, given = request.model.loss, request.data.cells.shape, data.cells
    are_events = (
        isinstance(given, SparseCells) and not given.absent_missing and given.is_plain() and loss.power_at_zero == 1
    )
    if are_events and math.prod(shape) > _MOST_STACKED_CELLS:
        listed = observations(data, own, loss, absent_zeros=False)
        total = round(float(listed.values.sum())) if loss.name == "multinomial" else None
        yield from ((draw_events(cp, total, generator), 1) for _ in range(draws))
        return
    cells = observations(data, own, loss)
    draw = resampler(loss, cells, cp, degrees_of_freedom(cp, request.model.free_modes))
    if math.prod(shape) > max(_MOST_STACKED_CELLS, 4 * len(cells.values)):
        yield from (
            (cells._replace(values=torch.from_numpy(draw(generator))).as_sparse(shape), 1) for _ in range(draws)
        )
        return
    weights = _scattered(cells, cells.weights.numpy(), shape)
    tensors = (_scattered(cells, draw(generator), shape) for _ in range(draws))
    if math.prod(shape) <= _MOST_STACKED_CELLS:
        yield StackedCells(torch.stack(list(tensors)), weights), draws
    else:
        yield from ((DenseCells(values, weights=weights), 1) for values in tensors)


def _scattered(cells: Observed, values: Array, shape: tuple[int, ...]) -> torch.Tensor:
    dense = np.zeros(shape)
    dense[tuple(cells.indices.numpy())] = values
    return torch.from_numpy(dense)


def _aligned(refits: Restarts, own: Restarts) -> tuple[Array, list[Array]]:
    """The refits' weights and factors, with the sequence, signs and column norms of the fit's own."""
    description, rank = own.description, own.weights.shape[1]
    held = rank if description.fixed_modes else max(description.known or [0])
    order = np.tile(np.arange(rank), (len(refits), 1))
    if held < rank:
        reference = [factor[0, :, held:] for factor in own.factors]
        order[:, held:] = held + best_match(reference, [factor[:, :, held:] for factor in refits.factors])[0]
    weights, factors = np.take_along_axis(refits.weights, order, 1).astype(np.float64), []
    for factor, wanted in zip(refits.factors, own.factors, strict=True):
        factor = np.take_along_axis(to_numpy(factor), order[:, None], 2).astype(np.float64)
        norms = np.linalg.norm(factor, axis=1)
        scale = np.divide(np.linalg.norm(wanted, axis=1), norms, out=np.ones_like(norms), where=norms > 0)
        scale = np.where((factor * wanted).sum(1) < 0, -scale, np.where(scale > 0, scale, 1.0))
        factors.append(factor * scale[:, None])
        weights /= scale
    return weights, factors
