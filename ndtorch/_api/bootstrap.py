"""How sure a fit is: refit it to resampled data."""

import dataclasses
import math
from collections.abc import Iterator
from functools import partial
from typing import Any, Unpack

import numpy as np

from .._base import checks
from .._base.types import Array
from .._engine.dispersion import estimate_dispersion, fitted_cells
from .._inputs.arguments import Arguments, FitOptions, Seed
from .._inputs.axes import Axis
from .._inputs.covariates import read_covariates_like
from .._inputs.data import Data
from .._inputs.factors import CP
from .._inputs.model import Model
from .._inputs.options import definite_seed
from .._inputs.request import Request, read_request, read_tensor_argument
from .._losses import Loss, read_loss
from .._operands.cells import Cells, DenseCells, SparseCells, StackedCells
from .._operands.observed import Parts
from .._results.comparison import best_match
from .._results.restarts import Restarts
from .concurrency import Sharing, map_at_once, sharing_of
from .factorization import Factorization
from .fitting import run_request
from .intervals import Bootstrap
from .observations import host_limit, observations
from .pooled import few_subjects, noise_inflation, overfitted_pooling, with_new_subjects, with_own_subjects
from .resampling import MOST_STACKED_CELLS, Population, Resampler, draw_events
from .rescaling import replayed
from .transform import inherited_absent, loss_of

_OVERDISPERSED = 2  # deviance per degree of freedom; intervals are then too narrow by its root
_MOST_BIAS = 1.5  # of a dispersion. Near zero, the ratio of two estimates says nothing


def bootstrap(
    tensor: Any, fit: Factorization, *, draws: int = 200, seed: Seed = None, **options: Unpack[FitOptions]
) -> Bootstrap:
    """Intervals for a fit: resample the data about it, refit each draw from it, and align the components.

    Counts and proportions are drawn from the loss's own distribution, with weights as exposures or trials. The
    Gaussian loss, Huber's and callables resample residuals. Any other beta draws from a gamma distribution with that
    beta's variance. A pooled fit draws new subjects too, and an estimated dispersion is estimated in each draw.

    Parameters
    ----------
    tensor : tensor
        The data that were fitted, with the same `mask` and `cell_weights` among the options. Others are refused.
    fit : Factorization
        Its orders, loss, penalties, scale, covariates, and fixed, known, signed and pooled modes carry over.
    draws : int
        How many data sets to draw and refit.
    seed : int or generator, optional
        As in `factorize`, which also gets any further options.

    Returns
    -------
    Bootstrap

    Warns
    -----
    ModelWarning
        If counts vary far more than their loss allows, or the data are too few for the intervals to be trusted.

    References
    ----------
    Efron and Tibshirani (1993), An Introduction to the Bootstrap.

    Examples
    --------
    >>> counts = np.random.default_rng(0).poisson(np.outer([10, 20, 30], [1, 2, 2, 5]))
    >>> fit = nd.factorize(counts, 1, [None, "increasing"], loss="poisson", seed=0)
    >>> lower, upper = nd.bootstrap(counts, fit, seed=0).cells(level=0.9)
    >>> bool((lower < fit.expected()).all() and (fit.expected() < upper).all())
    True
    """
    if not isinstance(fit, Factorization):
        raise TypeError(f"fit must be a Factorization, but got {type(fit).__name__}")
    draws, seed, own = checks.integer("draws", draws, 2), definite_seed(seed), fit._own()
    arguments = Arguments(seed=seed, progress=False).updated({**inherited_absent(own.description, tensor), **options})
    arguments.refuse(
        "bootstrap", "init", "restarts", "fixed_modes", "known", "signed", "pooled", "checkpoint", "callback"
    )
    _check_covariates(arguments.covariates, own)
    data = read_tensor_argument(tensor, arguments)
    request = _refit_request(data, own, arguments.updated(_settings(own, options)))
    generator, limit = np.random.default_rng(seed), host_limit(request.options.memory_limit)

    def refit(draw: tuple[Cells, int]) -> tuple[Restarts, list[float]]:
        cells, count = draw
        posed = Request(
            dataclasses.replace(request.data, cells=cells),
            request.model,
            dataclasses.replace(request.options, restarts=count, ranks_restarts=False),
        )
        part = run_request(posed, lambda restarts: restarts.on(None), warn_of_convergence=False, warn_of_model=False)
        return part, _dispersions(part, cells, request.model, limit) if request.model.loss.is_estimated else []

    are_stacked = math.prod(data.cells.shape) <= MOST_STACKED_CELLS  # then they are one fit already
    sharing = Sharing() if are_stacked else sharing_of(request, data.cells, draws)
    results = map_at_once(refit, _resampled(data, own, request, draws, generator), sharing)
    refits, dispersions = Restarts.join([part for part, _ in results]), [each for _, found in results for each in found]
    if refits.noise is not None:
        refits = dataclasses.replace(refits, noise=_pivoted(refits.noise, own))
        refits = with_own_subjects(refits, observations(data, own, request.model.loss, limit), generator)
    if request.options.tol and refits.converged.mean() < 0.9:
        message = f"{draws - refits.converged.sum()} of {draws} refits had not converged; raise max_iter or tol"
        checks.warn(message, checks.ConvergenceWarning)
    refits = _aligned(refits, own)
    statistics, estimates = (
        refits.statistics(),
        _unbiased(np.array(dispersions), fit.dispersion) if dispersions else None,
    )
    return Bootstrap(fit, refits.converged, seed, refits.weights, list(refits.factors), statistics, estimates)


def _check_covariates(given: Any, own: Restarts) -> None:
    """The fit keeps its own, so they need not be given."""
    description, mode = own.description, own.description.pooled
    if description.population is not None:
        raise ValueError(
            "this fit came from with_subjects; bootstrap the fit that it came from, or use predict_interval"
        )
    if given is not None:
        axis = Axis() if mode is None else Axis(description.mode_names[mode], description.labels[mode])
        found = read_covariates_like(given, axis, own.factors[mode or 0].shape[1], description.covariates)
        if not (found and description.covariates and np.array_equal(found.values, description.covariates.values)):
            raise ValueError("covariates are not those that were fitted; leave them out, since the fit keeps its own")


def _unbiased(dispersions: Array, estimate: Any) -> Array:
    """If the draws' estimates fall short of the fit's, that falls as far short of the truth. Both are made good."""
    return dispersions * np.clip(estimate / np.median(dispersions), 1, _MOST_BIAS) ** 2


def _pivoted(noises: Array, own: Restarts) -> Array:
    """The basic bootstrap of a scale: the fit's estimate errs by the ratios by which the draws' estimates do."""
    assert own.noise is not None
    drawn = own.noise[0] * noise_inflation(own)
    return own.noise[0] * np.divide(drawn, noises, out=np.ones_like(noises), where=noises > 0)


def _dispersions(refits: Restarts, cells: Cells, model: Model, limit: int) -> list[float]:
    """Of each draw, about its refit. The means hardly depend on the dispersion, so they are not fitted again."""

    def of(draw: int) -> float:
        cp = CP(*refits.cp(draw))
        own = DenseCells(cells.values[draw], weights=cells.weights) if isinstance(cells, StackedCells) else cells
        return estimate_dispersion(model.loss, fitted_cells(Parts(own, limit), cp), model.degrees_of_freedom(cp))

    return list(map(of, range(len(refits))))


def _settings(own: Restarts, options: FitOptions) -> dict[str, Any]:
    """The fit's own, except where the caller gave others."""
    description = own.description
    known = {mode: own.factors[mode][0, :, :count] for mode, count in enumerate(description.known or ()) if count}
    l1, l2 = zip(*description.penalties, strict=True) if description.penalties else (0.0, 0.0)
    return {
        "loss": loss_of(description, options),
        "fixed_modes": description.fixed_modes,
        "signed": description.signed_modes,
        "pooled": description.pooled,
        "known": known,
        "covariates": None,
        "l1": options.get("l1", l1),
        "l2": options.get("l2", l2),
    }


def _refit_request(data: Data, own: Restarts, arguments: Arguments) -> Request:
    """Laid out like the fit, with a stand-in for the cells."""
    weights, factors = own.cp()
    axes = [Axis(name) for name in own.description.mode_names]
    placeholder = Data(DenseCells(np.broadcast_to(0.0, tuple(map(len, factors)))), axes, data.dtype, data.device)
    request = read_request(
        placeholder, len(weights), own.description.orders, arguments.updated({"init": (weights, factors)})
    )
    model = dataclasses.replace(request.model, start_method="given", covariates=own.description.covariates)
    return dataclasses.replace(request, model=model)


def _resampled(
    data: Data, own: Restarts, request: Request, draws: int, generator: np.random.Generator
) -> Iterator[tuple[Cells, int]]:
    """Cells, and how many draws they hold."""
    loss, cp, given = request.model.loss, CP(*own.cp()), data.cells
    size, limit = math.prod(given.shape), host_limit(request.options.memory_limit)
    is_sparse = isinstance(given, SparseCells) and not given.absent_missing and given.is_plain()
    are_events = is_sparse and loss.power_at_zero == 1 and size > MOST_STACKED_CELLS
    parts, parameters = observations(data, own, loss, limit, not are_events), request.model.degrees_of_freedom(cp)
    population = None
    if own.noise is not None:
        population = Population(partial(with_new_subjects, own), own.noise[0] * noise_inflation(own))
    resampler = Resampler(parts, loss, cp, parameters, limit, generator, population)
    measured, cells = resampler.loss, resampler.cells
    if parts.whole and are_events:  # an absent zero costs its model
        measured += cp.weights @ math.prod(factor.sum(0) for factor in cp.factors) - parts.whole.model(*cp).sum()
        cells = size
    _check_data(measured, own, loss)
    _check_dispersion(2 * measured, cells - parameters, loss)
    if population and (problem := overfitted_pooling(own) or few_subjects(own)):
        checks.warn(problem, checks.ModelWarning)
    if parts.whole and are_events:
        total = round(float(parts.whole.values.sum())) if loss.sums_to_one else None
        return ((draw_events(cp, total, generator), 1) for _ in range(draws))
    return resampler.draws(draws)


def _check_data(measured: float, own: Restarts, loss: Loss) -> None:
    """Under the fit's own loss, its own data give its own value."""
    recorded, fitted_with = float(own.loss[0]), own.description.loss
    is_loaded_callable = isinstance(fitted_with, str) and fitted_with.startswith("callable")
    if not (loss.name == fitted_with if is_loaded_callable else loss == read_loss(fitted_with)):
        return
    precision = np.finfo(own.weights.dtype).eps ** 0.45
    of_a_constant = recorded / (1 - own.explained[0]) if own.explained is not None and own.explained[0] < 1 else 0.0
    start = abs(own.history[0][:1]).sum()
    if not abs(measured - recorded) <= precision * (abs(recorded) + precision * max(abs(of_a_constant), start)) + 1e-20:
        raise ValueError(
            f"the fit's loss is {recorded:.6g}, but on these data it is {measured:.6g}; pass the tensor that was "
            "fitted, with the same mask, cell_weights and absent"
        )


def _check_dispersion(deviance: float, freedom: int, loss: Loss) -> None:
    if loss.has_known_variance and freedom > 0 and deviance / freedom > max(_OVERDISPERSED, 1 + 6 / math.sqrt(freedom)):
        checks.warn(
            f"the data vary {deviance / freedom:.3g} times as much as loss={loss.name!r} allows, so these intervals "
            "are too narrow; raise the rank, or for counts fit loss='negative-binomial'",
            checks.ModelWarning,
        )


def _aligned(refits: Restarts, own: Restarts) -> Restarts:
    """With the sequence, signs and scale of the fit's own components."""
    description, rank = own.description, own.weights.shape[1]
    held = rank if description.fixed_modes else max(description.known or [0])
    order = np.tile(np.arange(rank), (len(refits), 1))
    if held < rank:
        reference = [factor[0, :, held:] for factor in own.factors]
        order[:, held:] = held + best_match(reference, [factor[:, :, held:] for factor in refits.factors])[0]
    refits = refits.renumbered(order).converted(lambda array: array.astype(np.float64))
    for mode, wanted in enumerate(own.factors):
        factor, scale = refits.factors[mode], np.ones_like(refits.weights)
        if not description.rescalings:
            norms, wanted_norms = np.linalg.norm(factor, axis=1), np.linalg.norm(wanted, axis=1)
            scale = np.divide(wanted_norms, norms, out=scale, where=(norms > 0) & (wanted_norms > 0))
        refits = refits.scaled(mode, np.where((factor * wanted).sum(1) < 0, -scale, scale))
    return replayed(refits, description.rescalings)
