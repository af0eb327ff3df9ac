"""Making a device pay: a small fit runs on the host instead, and a large one uploads its data once."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from .._backends import host_backend
from .._base import costs
from .._base.arrays import to_torch
from .._inputs.request import Request
from .._operands.cells import DenseCells, stored_count
from .._operands.lazy import LazyArray
from .._operands.placement import Placement
from .._operands.streaming import stream
from .._solvers import work


def where_it_is_quicker(request: Request) -> Request:
    """Under backend="auto", on the host if an iteration would take longer to launch than to compute there.

    The data are counted as complete, since they have not been read yet. A caller's loss may need its device.
    """
    model, options, cells = request.model, request.options, request.data.cells
    if options.device.type == "cpu" or not options.may_leave_device:
        return request
    if model.loss.formula is None and not model.loss.lacks_dispersion:
        return request
    is_least_squares = model.loss.is_gaussian and cells.weights is None and getattr(cells, "mask", None) is None
    counted = work.Passes(math.prod(cells.shape), stored_count(cells), len(cells.shape), model.rank)
    sweeps = sum(work.sweep_work(model.plans[mode], model.rank) for mode in model.free_modes)
    iteration = options.restarts * (counted.work(model.loss, is_least_squares) + work.USUAL_SWEEPS * sweeps)
    if iteration / costs.HOST_CORES > costs.ITERATION_LAUNCHES + iteration / costs.DEVICE_SPEED:
        return request
    on_host = dataclasses.replace(options, device=torch.device("cpu"), backend=host_backend())
    return dataclasses.replace(request, options=on_host)


def bytes_to_upload(cells: DenseCells, device: torch.device, dtype: torch.dtype) -> int:
    """Zero if the values are there already, or the device is the host."""
    if device.type == "cpu" or (isinstance(cells.values, Tensor) and cells.values.device == device):
        return 0
    others = (_stored(each) for each in (cells.mask, cells.hidden, cells.weights) if each is not None)
    return math.prod(cells.shape) * dtype.itemsize + sum(
        math.prod(each.shape) * _dtype(each).itemsize for each in others
    )


def uploaded(cells: DenseCells, placement: Placement) -> DenseCells:
    """The same cells on the device, with values of the fit's dtype."""

    def copy(array: Any, dtype: torch.dtype) -> Tensor:
        result = torch.empty(array.shape, dtype=dtype, device=placement.device)
        for box, (part, *_) in stream(DenseCells(array), placement, 0):
            assert part is not None
            result[box] = part
        return result

    mask, hidden, weights = (
        None if each is None else copy(_stored(each), _dtype(each)).expand(cells.shape)
        for each in (cells.mask, cells.hidden, cells.weights)
    )
    return DenseCells(copy(cells.values, placement.dtype), mask, hidden, weights)


def _stored(array: Any) -> Any:
    """Without the repeats that broadcasting made."""
    if isinstance(array, LazyArray):
        return array
    return array[tuple(slice(None) if stride else slice(1) for stride in DenseCells(array).strides)]


def _dtype(array: Any) -> torch.dtype:
    return to_torch(array[(slice(0, 1),) * len(array.shape)]).dtype
