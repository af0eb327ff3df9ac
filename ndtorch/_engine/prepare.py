"""From a request to a problem in the solver's units."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch

from .._base import checks
from .._inputs.axes import name_cell
from .._inputs.model import Model
from .._inputs.options import Options
from .._inputs.request import Request
from .._operands.base import Operand
from .._operands.cells import Cells
from .._operands.mixed import in_mixed_precision
from .._operands.placement import Placement
from .._operands.routes import make_operand
from .._operands.survey import Survey, survey_cells
from .._orders.cone import Cone
from .._orders.constraints import plan_of
from .._solvers.problem import Problem
from .._solvers.starts import Starts
from .processes import Processes

_CELLS_IN_CACHE = 1 << 17  # a megabyte of float64
_FEW_CELLS = 1 << 14  # below them, an iteration's time goes on the factors
_NETCDF_FILL = 9.969209968386869e36


def _power_of_two(value: float) -> float:
    return math.ldexp(1.0, min(round(math.log2(value)), 1023)) if value > 0 else 1.0


def prepare_operands(
    request: Request, cells: Cells, placement: Placement, processes: Processes
) -> tuple[Operand, Operand]:
    """Check and measure every cell, choose the data's unit, and lay them out: exactly, and for mixed precision."""
    loss, axes = request.model.loss, request.model.layout.axes

    def name(index: Sequence[int]) -> str:
        return name_cell(axes, processes.cell_in_whole(list(index)))

    own = survey_cells(cells, loss, placement, name)
    whole = processes.survey(own)
    if not whole.mass:
        raise ValueError("tensor has no observed cell: each is NaN, masked or of weight zero")
    if whole.high == _NETCDF_FILL:
        checks.warn(
            f"the tensor holds {_NETCDF_FILL:.3g}, which is NetCDF's mark of a missing cell, and it is fitted as data; "
            "open the file with nd.read_tensor, or set those cells to NaN",
            UserWarning,
        )
    if loss.sums_to_one and not whole.mean_size:
        raise ValueError("loss='multinomial' needs a positive count, but every observed cell is zero")
    make = partial(make_operand, cells, loss, own, whole, _unit(request, whole))
    local = make(placement)
    shared = processes.share(local)
    return shared, shared.with_local(in_mixed_precision(local, loss, make))


def _unit(request: Request, survey: Survey) -> float:
    if request.model.loss.degree is None or not survey.mean_size:
        return 1.0
    return _power_of_two(max(survey.mean_size, torch.finfo(request.options.dtype).tiny))


def _cone(model: Model, mode: int) -> Cone:
    plan, known = plan_of(model.orders[mode], model.layout.shape[mode]), model.known[mode]
    if known is None:
        return Cone(plan, mode in model.signed_modes)
    return Cone(plan, mode in model.signed_modes, np.ascontiguousarray((known / abs(known).max(0)).T))


def _gains_by_float32(model: Model, survey: Survey) -> bool:
    """Least squares does so little per cell that it gains only once the data outgrow the cache."""
    return survey.cells >= (_CELLS_IN_CACHE if model.loss.is_gaussian and survey.nearly_complete else _FEW_CELLS)


def _has_a_component_to_exchange(model: Model) -> bool:
    """A fixed mode gives each component its identity, and so do known columns."""
    most_known = max(0 if known is None else known.shape[1] for known in model.known)
    all_are_free = 1 < len(model.free_modes) == len(model.orders)
    return all_are_free and model.rank > max(most_known, 1) and model.start_method != "given"


def prepare_starts(model: Model, operand: Operand, float32_operand: Operand, options: Options) -> Starts:
    """Share the data's unit among the factors, and put the problem and the caller's start in those units."""
    modes, start, free = range(len(model.orders)), model.start, model.free_modes
    sharing = free or [0]  # the modes that take the weights, and the rest of the data's unit
    held = {mode: _power_of_two(abs(start.factors[mode]).max()) for mode in modes if start and mode not in sharing}
    share = (operand.unit / math.prod(held.values())) ** (1 / len(sharing))
    units = [held.get(mode, share) for mode in modes]
    problem = Problem(
        operand=operand,
        loss=model.loss.in_units(operand.unit, operand.survey.heaviest),
        cones=[_cone(model, mode) for mode in modes],
        rank=model.rank,
        free_modes=free,
        factor_units=units,
        given_penalties=model.penalties,
        given_sweeps=options.sweeps,
        restarts=options.restarts,
        float32_operand=float32_operand,
        may_approximate=options.solver in ("auto", "gn") and _gains_by_float32(model, operand.survey),
        is_patient=options.solver == "auto",
        exchanges=options.solver == "auto" and _has_a_component_to_exchange(model),
        pooled=model.pooled,
        regressors=model.covariates.orthonormal()[0] if model.covariates else None,
    )
    if start is None:
        return Starts(problem, model.start_method, None)

    spread = start.weights ** (1 / len(sharing))
    factors = [start.factors[mode] * (1 if mode in held else spread) / units[mode] for mode in modes]
    if free and not problem.penalties:  # however the caller placed the scale, even it out, so that float32 can hold it
        peaks = np.array([abs(factors[mode]).max(0) for mode in free])
        exponents = np.log2(np.where(peaks.all(0), peaks, 1.0))
        for mode, exponent in zip(free, exponents, strict=True):
            factors[mode] = factors[mode] * np.exp2(exponents.mean(0) - exponent)
    tensors = [torch.from_numpy(factor.T[None].copy()).to(operand.dtype).to(operand.device) for factor in factors]
    return Starts(problem, model.start_method, tensors, options.keeps_basin)
