"""`Factorization.transform` and `with_subjects`: new rows of one mode, with all else held."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from .._base import checks
from .._base.arrays import to_numpy
from .._base.types import Array
from .._inputs import labelled
from .._inputs.arguments import Arguments
from .._inputs.axes import Axis, matching
from .._inputs.covariates import read_covariates_like
from .._inputs.data import Data, dense_array, has_absent_cells
from .._inputs.frames import as_pandas
from .._inputs.request import Request, read_request, read_tensor_argument
from .._losses import read_loss
from .._operands.base import without
from .._operands.cells import DenseCells, SparseCells
from .._operands.cp import cp_to_tensor
from .._operands.observed import observed_cells
from .._orders.constraints import plan_of
from .._results.frames import component_frame
from .._results.restarts import Description, Restarts
from .fitting import outside_the_compiler, run_request
from .new_subjects import posterior_of_new_rows
from .prediction import Rows, takes_any_coordinate

Wrap = Callable[[Restarts], Any]


class _NewRows(NamedTuple):
    fit: Restarts  # as the caller is to get it
    is_single: bool  # whether the data were one slice, without the mode
    is_labelled: bool


def loss_of(description: Description, options: Mapping[str, Any]) -> Any:
    loss = options.get("loss", description.loss)
    if isinstance(loss, str) and loss.startswith("callable"):
        raise ValueError(f"this fit was loaded without its loss ({loss}); pass it again as loss=")
    return loss


def inherited_absent(description: Description, tensor: Any) -> dict[str, str]:
    """The fit's own meaning of absent cells, as an option, if the tensor has any."""
    return {"absent": description.absent} if description.absent and has_absent_cells(tensor) else {}


def transform(fit: Restarts, new: Any, mode: Any, options: Mapping[str, Any], wrap: Wrap) -> Any:
    """`fit` holds the one restart in question, as arrays."""
    mode = checks.mode_index("mode", mode, fit.description.mode_names)
    found, is_single, is_labelled = _new_rows("transform", fit, new, mode, options, wrap)
    scores, own = found.factors[mode][0], found.description
    if not is_labelled:
        return scores[0] if is_single else scores
    assert own.levels is not None
    name = own.mode_names[mode] if is_single else _name_in(new, mode, own)
    frame = component_frame(to_numpy(scores), name, own.labels[mode], own.levels[mode], own.components)
    return frame.iloc[0].rename(getattr(as_pandas(new), "name", None)) if is_single else frame


def _name_in(new: Any, mode: int, description: Description) -> Any:
    """The fit's name for the mode, or else the new data's."""
    if description.mode_names[mode] is not None or not labelled.is_labelled(new) or labelled.is_long(new):
        return description.mode_names[mode]
    return labelled.axes_of(new)[mode].name


def with_subjects(fit: Restarts, new: Any, mode: Any, options: Mapping[str, Any], wrap: Wrap) -> Restarts:
    description = fit.description
    if mode is None:
        free = [each for each, order in enumerate(description.orders) if order is None]
        if description.pooled is None and len(free) != 1:
            raise ValueError("this fit has no pooled mode; pass mode= to say which mode the new rows belong to")
        mode = free[0] if description.pooled is None else description.pooled
    mode = checks.mode_index("mode", mode, description.mode_names)
    return _new_rows("with_subjects", fit, new, mode, options, wrap).fit


@outside_the_compiler
def _new_rows(caller: str, fit: Restarts, new: Any, mode: int, options: Mapping[str, Any], wrap: Wrap) -> _NewRows:
    description, modes = fit.description, len(fit.factors)
    if not plan_of(description.orders[mode], fit.factors[mode].shape[1]).is_free:
        raise ValueError(f"mode {mode} is ordered, so new slices have no place in it; {caller} needs an unordered mode")
    loss, new = loss_of(description, options), as_pandas(new)
    arguments = Arguments(restarts=2, seed=0, tol=1e-12).updated({**inherited_absent(description, new), **options})
    arguments.refuse(caller, "init", "fixed_modes", "known", "signed", "pooled")

    data, is_single = _read_slices(new, mode, modes, arguments)
    sources = _source_modes(data, description, mode if is_single else None)
    axes = [
        dataclasses.replace(axis, name=description.mode_names[each]) if axis.name is None else axis
        for axis, each in zip(data.axes, sources, strict=True)
    ]
    free, (held, score_unit), is_pooled = sources.index(mode), _held_factors(fit, mode), mode == description.pooled
    size = data.cells.shape[free]
    covariates = read_covariates_like(
        arguments.covariates, axes[free], size, description.covariates if is_pooled else None
    )
    factors = [
        _rows_for(data, position, held[source], source, description)
        for position, source in enumerate(sources)
        if source != mode
    ]
    data = dataclasses.replace(data, axes=axes, cells=_reachable(data, factors, free, read_loss(loss).infinite_below()))
    factors.insert(free, np.tile(fit.factors[mode][0].mean(0) * score_unit, (size, 1)))  # the start
    problem = {
        "loss": "poisson" if loss == "multinomial" else loss,
        "init": (None, factors),
        "fixed_modes": [position for position in range(modes) if position != free],
        "signed": [sources.index(each) for each in description.signed_modes],
        "pooled": free if is_pooled else None,
        "covariates": None,
    }
    request = read_request(data, len(score_unit), None, arguments.updated(problem))
    if is_pooled:
        scores, statistics = posterior_of_new_rows(fit, request, score_unit, covariates)
    else:
        scores, statistics = _solved(request, free, score_unit, wrap)
        if description.pooled is not None:  # the pooled rows are held, and so is all that was learned about them
            statistics["objective"], covariates = statistics["loss"], description.covariates
    whole = dataclasses.replace(
        fit,
        description=_with_axis(description, mode, axes[free], covariates, fit),
        factors=[scores[None] if each == mode else factor for each, factor in enumerate(fit.factors)],
        **statistics,
    )
    dtype = np.float32 if request.options.dtype == torch.float32 else np.float64
    is_labelled = labelled.is_labelled(new) or axes[free].labels is not None
    return _NewRows(whole.converted(lambda array: array.astype(dtype)).on(data.device), is_single, is_labelled)


def _solved(request: Request, free: int, score_unit: Array, wrap: Wrap) -> tuple[Array, dict[str, Any]]:
    """The scores, and the statistics of their fit."""
    best = run_request(request, wrap, warn_of_model=False)._own()
    inverse = np.divide(1, score_unit, out=np.zeros_like(score_unit), where=score_unit > 0)
    names = ("loss", "objective", "converged", "n_iter", "history", "relative_error", "explained")
    return best.factors[free][0] * (best.weights[0] * inverse), {name: getattr(best, name) for name in names}


def _with_axis(description: Description, mode: int, axis: Axis, covariates: Any, fit: Restarts) -> Description:
    def replaced(entries: Any, entry: Any) -> tuple[Any, ...]:
        return tuple(entry if each == mode else other for each, other in enumerate(entries))

    pooled = description.pooled
    return dataclasses.replace(
        description,
        orders=replaced(description.orders, None),
        labels=replaced(description.labels, axis.labels),
        levels=replaced(description.levels or [None] * len(fit.factors), axis.levels),
        known=description.known and replaced(description.known, 0),
        fixed_modes=tuple(each for each in range(len(fit.factors)) if each != mode),
        covariates=covariates,
        population=None if pooled is None else description.population or fit.factors[pooled].shape[1],
    )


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
    is_positional &= size == len(factor)
    if labels is not None and not is_positional and takes_any_coordinate(description, source, len(factor)):
        return rows_between(data, position, factor, source, description)
    rows = (
        factor if is_positional else factor[matching(f"mode {source} of the fit", labels, description.labels[source])]
    )
    if len(rows) != size:
        raise ValueError(f"new has {size} elements in mode {source}, but the fit has {len(factor)}")
    return rows


def rows_between(data: Data, position: int, factor: Array, mode: int, description: Description) -> Array:
    """A factor at the labels of one of the data's modes.

    A missing label is let pass if it has no observed cell, as in the one row of a subject who was never measured.
    """
    labels = np.fromiter(data.axes[position].labels or (), object)
    is_placed, rows = labels == labels, np.zeros((len(labels), factor.shape[1]))
    if not is_placed.all():
        assert isinstance(data.cells, DenseCells | SparseCells)
        is_placed[observed_cells(data.cells).indices[position].numpy()] = True
    if is_placed.any():
        rows[is_placed] = Rows(description, factor, mode, labels[is_placed])[:]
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
