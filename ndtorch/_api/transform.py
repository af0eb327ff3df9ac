"""`Factorization.transform`: a fit of one mode, with the others held."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base import checks
from .._base.arrays import to_numpy
from .._base.types import Array
from .._inputs import labelled
from .._inputs.arguments import Arguments
from .._inputs.axes import Axis, matching
from .._inputs.data import Data, dense_array, has_absent_cells
from .._inputs.frames import as_pandas
from .._inputs.request import read_request, read_tensor_argument
from .._losses import read_loss
from .._operands.base import without
from .._operands.cells import DenseCells, SparseCells
from .._operands.cp import cp_to_tensor
from .._orders.constraints import plan_of
from .._results.frames import component_frame
from .._results.restarts import Description, Restarts
from .._solvers.problem import Prior
from .fitting import outside_the_compiler, run_request


def loss_of(description: Description, options: Mapping[str, Any]) -> Any:
    loss = options.get("loss", description.loss)
    if isinstance(loss, str) and loss.startswith("callable"):
        raise ValueError(f"this fit was loaded without its loss ({loss}); pass it again as loss=")
    return loss


def inherited_absent(description: Description, tensor: Any) -> dict[str, str]:
    """The fit's own meaning of absent cells, as an option, if the tensor has any."""
    return {"absent": description.absent} if description.absent and has_absent_cells(tensor) else {}


@outside_the_compiler
def transform(fit: Restarts, new: Any, mode: Any, options: Mapping[str, Any], wrap: Callable[[Restarts], Any]) -> Any:
    """`fit` holds the one restart in question, as arrays."""
    description, modes = fit.description, len(fit.factors)
    mode = checks.mode_index("mode", mode, description.mode_names)
    if not plan_of(description.orders[mode], fit.factors[mode].shape[1]).is_free:
        raise ValueError(
            f"mode {mode} is ordered, so new slices have no place in it; transform needs an unordered mode"
        )
    loss, new = loss_of(description, options), as_pandas(new)
    arguments = Arguments(restarts=2, seed=0, tol=1e-12).updated({**inherited_absent(description, new), **options})
    arguments.refuse("transform", "init", "fixed_modes", "known", "signed", "pooled")

    data, is_single = _read_slices(new, mode, modes, arguments)
    sources = _source_modes(data, description, mode if is_single else None)
    axes = [
        dataclasses.replace(axis, name=description.mode_names[each]) if axis.name is None else axis
        for axis, each in zip(data.axes, sources, strict=True)
    ]
    free, (held, score_unit) = sources.index(mode), _held_factors(fit, mode)
    factors = [
        _rows_for(data, position, held[source], source, description)
        for position, source in enumerate(sources)
        if source != mode
    ]
    data = dataclasses.replace(data, axes=axes, cells=_reachable(data, factors, free, read_loss(loss).infinite_below()))
    average = fit.factors[mode][0].mean(0) * score_unit  # the start
    factors.insert(free, np.tile(average, (data.cells.shape[free], 1)))

    problem = {
        "loss": "poisson" if loss == "multinomial" else loss,
        "init": (None, factors),
        "fixed_modes": [position for position in range(modes) if position != free],
        "signed": [sources.index(each) for each in description.signed_modes],
        "pooled": free if mode == description.pooled else None,
    }
    request = read_request(data, len(score_unit), None, arguments.updated(problem))
    if mode == description.pooled:
        request = dataclasses.replace(request, model=dataclasses.replace(request.model, prior=_prior(fit, score_unit)))
    result = run_request(request, wrap, warn_of_model=False)
    inverse = np.divide(1, score_unit, out=np.zeros_like(score_unit), where=score_unit > 0)
    scores = result.factors[free] * (result.weights * _like(inverse, result.weights))
    if labelled.is_labelled(new) or data.axes[free].labels is not None:
        frame = component_frame(
            to_numpy(scores), axes[free].name, axes[free].labels, axes[free].levels, description.components
        )
        return frame.iloc[0].rename(getattr(new, "name", None)) if is_single else frame
    return scores[0] if is_single else scores


def _prior(fit: Restarts, score_unit: Array) -> Prior:
    """A component of no weight gets a variance of one, which changes nothing."""
    assert fit.prior_mean is not None and fit.prior_covariance is not None and fit.noise is not None
    covariance = fit.prior_covariance[0] * np.outer(score_unit, score_unit) + np.diag(score_unit == 0)
    return Prior(fit.prior_mean[0] * score_unit, covariance, float(fit.noise[0]) ** 2)


def _like(array: Array, like: Any) -> Any:
    return like.new_tensor(array) if isinstance(like, Tensor) else array.astype(like.dtype)


def _read_slices(new: Any, mode: int, modes: int, arguments: Arguments) -> tuple[Data, bool]:
    """And whether `new` is a single slice, which gets `mode` with one element."""
    is_single = len(getattr(new, "shape", None) or np.shape(new)) == modes - 1 and not labelled.is_long(new)
    if is_single:  # its mask and weights may have that mode, or not
        extras = {name: getattr(arguments, name) for name in ("mask", "cell_weights")}
        whole = {name: extra for name, extra in extras.items() if extra is not None and np.ndim(extra) == modes}
        arguments = arguments.updated({name: dense_array(name, extra).squeeze(mode) for name, extra in whole.items()})
    if is_single and modes == 1:
        return read_tensor_argument(dense_array("new", new).reshape(1), arguments), True
    data = read_tensor_argument(new, arguments)
    if len(data.cells.shape) == modes - 1:
        axes = [*data.axes[:mode], Axis(), *data.axes[mode:]]
        assert isinstance(data.cells, DenseCells | SparseCells)
        return dataclasses.replace(data, cells=data.cells.with_mode(mode), axes=axes), True
    if len(data.cells.shape) != modes:
        raise ValueError(f"new must have {modes} modes like the fitted tensor, but has shape {data.cells.shape}")
    return data, False


def _source_modes(data: Data, description: Description, added: int | None) -> list[int]:
    """Which of the fit's modes each of the data's is. They go by name if all have one."""
    names = [description.mode_names[mode] if mode == added else axis.name for mode, axis in enumerate(data.axes)]
    if None in names or None in description.mode_names:
        return list(range(len(names)))
    sources = [checks.mode_index("new", name, description.mode_names) for name in names]
    if len(set(sources)) < len(sources):
        raise ValueError(f"new has the modes {names}, but the fit has {list(description.mode_names)}")
    return sources


def _held_factors(fit: Restarts, mode: int) -> tuple[list[Array], Array]:
    """The factors on the scale at which the fit's penalties saw them, and what a score of one then comes to."""
    factors = [factor[0].astype(np.float64) for factor in fit.factors]
    score_unit = fit.weights[0].astype(np.float64) * fit.total[0]
    for other, factor in enumerate(factors):
        if other == mode:
            continue
        if fit.column_norms is not None:
            norms = np.linalg.norm(factor, axis=0)
            stretch = np.divide(fit.column_norms[0, other], norms, out=np.zeros_like(norms), where=norms > 0)
            factor *= stretch
            score_unit = np.divide(score_unit, stretch, out=np.zeros_like(norms), where=stretch > 0)
        factor *= score_unit > 0  # a component of no weight can explain nothing
    return factors, score_unit


def _rows_for(data: Data, position: int, factor: Array, source: int, description: Description) -> Array:
    labels, size = data.axes[position].labels, data.cells.shape[position]
    is_positional = labels == tuple(range(size)) and set(labels or ()).isdisjoint(description.labels[source] or ())
    rows = (
        factor if is_positional else factor[matching(f"mode {source} of the fit", labels, description.labels[source])]
    )
    if len(rows) != size:
        raise ValueError(f"new has {size} elements in mode {source}, but the fit has {len(factor)}")
    return rows


def _reachable(data: Data, others: list[Array], free: int, floor: float | None) -> Any:
    """Without the cells that no component reaches, where such a loss would be infinite whatever the scores."""
    cells = data.cells
    if floor is None or not others:
        return cells
    scaled = [factor / np.maximum(factor.max(0), 1e-300) for factor in others]
    if np.prod([factor.min(0) for factor in scaled], 0).max() > floor:
        return cells
    if isinstance(cells, SparseCells):
        indices = [index.cpu().numpy() for index in without(cells.indices, free)]
        reach = sum(
            math.prod(factor[index, r] for factor, index in zip(scaled, indices, strict=True))
            for r in range(scaled[0].shape[1])
        )
        return cells.taken(torch.from_numpy(reach > floor))
    assert isinstance(cells, DenseCells)
    reach = cp_to_tensor(np.ones(scaled[0].shape[1]), scaled)
    hidden = np.broadcast_to(np.expand_dims(reach <= floor, free), cells.shape)
    return dataclasses.replace(cells, hidden=hidden if cells.hidden is None else hidden | cells.hidden)
