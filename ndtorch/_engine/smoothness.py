"""Choosing the number of a spline's coefficients, before the fit proper.

Pilot fits climb a ladder of sizes, each from the fit before it. The size of least information criterion wins. It is
that of Hannan and Quinn (1979), with the correction for small samples of Hurvich and Tsai (1989). Akaike's would often
choose far too many coefficients. For N observed cells, an objective f and p free parameters, it is

    N log f + 2 log(log N) p N / (N - p - 1).

In a pooled fit, (N / 2) log f is the negative bound on the marginal likelihood, and p leaves out the pooled rows. Under
other losses than the Gaussian, log f allows for an unknown scale, as generalized cross-validation does. p is the
dimension of the face that the fit lies on, so a coefficient that the order has tied is free of charge.

The pilots have a seed of their own, so every seed, and every resumed run, gets the same size.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

from .._inputs.factors import CP
from .._inputs.request import Request
from .._operands.survey import Survey
from .._orders.curve import Curve
from .._results.restarts import Restarts

_LADDER = (4, 5, 7, 9, 12, 16, 21, 28, 37, 50)
_RUNGS_WITHOUT_GAIN = 2  # knots move from rung to rung, so the criterion is not convex along the ladder
_PILOT_RESTARTS, _PILOT_TOL, _PILOT_LENGTH = 2, 3e-5, 150
_EXACT = 1e-12  # as a share of the data's sum of squares; a fit that is this good needs no more coefficients


class Pilot(NamedTuple):
    restarts: Restarts
    survey: Survey


class _Rung(NamedTuple):
    criterion: float
    df: int
    cp: CP


def with_chosen_smoothness(request: Request, fit: Callable[[Request], Pilot]) -> Request:
    """Modes are chosen one after another. Those that wait keep their provisional size."""
    waiting, options = request.model.automatic_modes, request.options
    request = dataclasses.replace(request, model=dataclasses.replace(request.model, automatic_modes=()))
    quiet = dataclasses.replace(
        options, checkpoint=None, callback=None, progress=False, seed=0, tol=_PILOT_TOL, max_iter=_PILOT_LENGTH
    )
    for mode in waiting:
        pilot = dataclasses.replace(request, options=dataclasses.replace(quiet, restarts=_PILOT_RESTARTS))
        request = _with_df(request, mode, _climb(pilot, mode, fit))
    return request


def _with_df(request: Request, mode: int, df: int) -> Request:
    orders = list(request.model.orders)
    curve = orders[mode]
    assert isinstance(curve, Curve)
    orders[mode] = curve._with_df(df)
    return dataclasses.replace(request, model=dataclasses.replace(request.model, orders=orders))


def _climb(request: Request, mode: int, fit: Callable[[Request], Pilot]) -> int:
    """It begins at the provisional size, and goes up from there, or else down."""
    curve, size = request.model.orders[mode], request.model.layout.shape[mode]
    assert isinstance(curve, Curve) and isinstance(curve.df, int)
    most = len(curve._plan(size).grid.points)
    ladder = sorted({min(df, most) for df in _LADDER})
    first = best = _rung(request, mode, curve.df, fit)
    for sizes in ([df for df in ladder if df > first.df], [df for df in reversed(ladder) if df < first.df]):
        last, misses = first, 0 if best is first else _RUNGS_WITHOUT_GAIN
        for df in sizes:
            if misses >= _RUNGS_WITHOUT_GAIN or not _holds_known_columns(_with_df(request, mode, df), mode):
                break
            model = dataclasses.replace(request.model, start=_as_start(last.cp, request))
            last = _rung(Request(request.data, model, dataclasses.replace(request.options, restarts=1)), mode, df, fit)
            best, misses = (last, 0) if last.criterion < best.criterion else (best, misses + 1)
    return best.df


def _as_start(cp: CP, request: Request) -> CP:
    given, fixed = request.model.start, request.model.fixed_modes
    factors = [given.factors[mode] if given and mode in fixed else each for mode, each in enumerate(cp.factors)]
    return CP(cp.weights, factors)


def _holds_known_columns(request: Request, mode: int) -> bool:
    known = request.model.known[mode]
    return known is None or not request.model.plans[mode].violation(known, mode in request.model.signed_modes)


def _rung(request: Request, mode: int, df: int, fit: Callable[[Request], Pilot]) -> _Rung:
    request = _with_df(request, mode, df)
    restarts, survey = fit(request)
    cp, cells = CP(*restarts.on(None).cp()), survey.observed
    parameters = request.model.degrees_of_freedom(cp)
    floor = _EXACT * survey.mass * survey.rms**2 if request.model.loss.is_gaussian else 0.0
    misfit = cells * math.log(max(float(restarts.objective[0]) + floor, 1e-300))
    penalty = 2 * max(math.log(math.log(cells + 2)), 1)
    return _Rung(misfit + penalty * parameters * cells / max(cells - parameters - 1, 1), df, cp)
