"""A tensor's observed cells, matched to the modes and labels of a fit."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import torch

from .._backends import select_backend
from .._base.coordinates import coordinates_of
from .._base.types import Array
from .._engine.memory import default_limit
from .._inputs.arguments import Arguments
from .._inputs.axes import matching, name_cell
from .._inputs.data import UNSPECIFIED, Data
from .._inputs.factors import source_modes
from .._inputs.request import read_tensor_argument
from .._inputs.sparse import row_major_order
from .._losses import GAUSSIAN, Loss
from .._operands.cells import DenseCells, SparseCells
from .._operands.observed import Observed, Parts, observed_cells
from .._operands.placement import Placement
from .._operands.survey import survey_cells
from .._orders.constraints import plan_of
from .._orders.curve import Curve
from .._results.restarts import Restarts
from .factorization import Factorization
from .prediction import takes_any_coordinate
from .transform import inherited_absent, rows_between

_MOST_CELLS = 1 << 26  # of a sparse tensor whose zeros must be listed too
_HOST = torch.device("cpu")


def host_limit(memory_limit: float | None) -> int:
    return default_limit(_HOST) if memory_limit is None else int(memory_limit)


def observations(
    data: Data, fit: Restarts, loss: Loss, limit: int, absent_zeros: bool = True, may_be_empty: bool = False
) -> Parts:
    """Checked as for a fit, with the fit's positions as indices. Only data laid out like the fit come in parts."""
    cells, description = data.cells, fit.description
    shape = tuple(factor.shape[1] for factor in fit.factors)
    assert isinstance(cells, DenseCells | SparseCells)
    if len(cells.shape) != len(shape):
        raise ValueError(f"tensor has shape {cells.shape}, but the fit has {shape}")
    sources = source_modes(data.layout.names, description.mode_names)
    if tuple(cells.shape[source] for source in sources) != shape:
        raise ValueError(f"tensor has shape {cells.shape}, but the fit has {shape}")
    if absent_zeros and isinstance(cells, SparseCells) and not cells.absent_missing:
        if math.prod(shape) > _MOST_CELLS:
            raise ValueError(
                f"this needs every one of the tensor's {math.prod(shape):.3g} cells, and the limit is {_MOST_CELLS:,}"
            )
        cells = cells.by_slabs()
    placement = Placement(select_backend("torch", _HOST), _HOST, torch.float64, limit // 2)
    if not survey_cells(cells, loss, placement, lambda index: name_cell(data.axes, index)).mass and not may_be_empty:
        raise ValueError("tensor has no observed cell: each is NaN, masked or of weight zero")
    places = [
        np.arange(shape[mode])[matching("tensor", description.labels[mode], data.axes[source].labels)].argsort()
        for mode, source in enumerate(sources)
    ]
    if sources == sorted(sources) and all((np.diff(each) > 0).all() for each in places):
        return Parts(cells, limit)
    found = observed_cells(cells)
    indices = [torch.from_numpy(each)[found.indices[source]] for each, source in zip(places, sources, strict=True)]
    return Parts(found._replace(indices=torch.stack(indices)).taken(row_major_order(shape, indices)), limit)


class Measurements(NamedTuple):
    cells: Observed
    expected: Array  # by the fit, in each of those
    fit: Restarts  # to whose positions their indices refer


def measurements(fit: Factorization, tensor: Any, arguments: Arguments, may_be_empty: bool = False) -> Measurements:
    own = fit._own()
    if arguments.absent is UNSPECIFIED:
        arguments = arguments.updated(inherited_absent(own.description, tensor))
    data = read_tensor_argument(tensor, arguments)
    own = _at_the_labels_of(data, own)
    (cells,) = observations(data, own, GAUSSIAN, 1 << 60, may_be_empty=may_be_empty)
    return Measurements(cells, own.description.expected(cells.model(*own.cp())), own)


def _at_the_labels_of(data: Data, fit: Restarts) -> Restarts:
    """New subjects were measured at coordinates of their own. The fit's held curves are read off there."""
    description, factors = fit.description, list(fit.factors)
    if len(data.axes) != len(factors):
        return fit
    orders, labels = list(description.orders), list(description.labels)
    for mode, source in enumerate(source_modes(data.layout.names, description.mode_names)):
        given, size = data.axes[source].labels, factors[mode].shape[1]
        is_held = mode in description.fixed_modes and takes_any_coordinate(description, mode, size)
        if is_held and given is not None and set(given) != set(labels[mode] or ()):
            factors[mode] = rows_between(data, source, factors[mode][0], mode, description)[None]
            plan = plan_of(orders[mode], size)
            fitted = coordinates_of(labels[mode] or ()) if plan.coordinates is None else plan.coordinates
            assert fitted is not None
            place = dict(zip(labels[mode] or (), fitted, strict=True))
            at = [place.get(label) if set(given) <= place.keys() else label for label in given]
            orders[mode] = Curve(at=[each if each == each else fitted[0] for each in _numbers(at)])
            labels[mode] = given
    moved = dataclasses.replace(description, orders=tuple(orders), labels=tuple(labels))
    return dataclasses.replace(fit, description=moved, factors=factors)


def _numbers(labels: list[Any]) -> list[float]:
    found = (coordinates_of([label]) for label in labels)
    return [math.nan if each is None else each[0] for each in found]
