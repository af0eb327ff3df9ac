"""A tensor's observed cells, matched to the modes and labels of a fit."""

import math
from typing import Any

import numpy as np
import torch

from .._backends import select_backend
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
from .._results.restarts import Restarts
from .factorization import Factorization
from .transform import inherited_absent

_MOST_CELLS = 1 << 26  # of a sparse tensor whose zeros must be listed too
_HOST = torch.device("cpu")


def host_limit(memory_limit: float | None) -> int:
    return default_limit(_HOST) if memory_limit is None else int(memory_limit)


def observations(data: Data, fit: Restarts, loss: Loss, limit: int, absent_zeros: bool = True) -> Parts:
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
    if not survey_cells(cells, loss, placement, lambda index: name_cell(data.axes, index)).mass:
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


def data_and_expected(fit: Factorization, tensor: Any, arguments: Arguments) -> tuple[Observed, Array]:
    """The observed cells, and the fit's expectation of each."""
    own = fit._own()
    if arguments.absent is UNSPECIFIED:
        arguments = arguments.updated(inherited_absent(own.description, tensor))
    (cells,) = observations(read_tensor_argument(tensor, arguments), own, GAUSSIAN, 1 << 60)
    return cells, own.description.expected(cells.model(*own.cp()))
