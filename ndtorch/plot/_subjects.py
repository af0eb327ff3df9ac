"""Chosen slices of a fit: their measurements, their fitted curves and their bands."""

import itertools
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from matplotlib import pyplot

from .._api.factorization import Factorization
from .._api.observations import measurements
from .._api.prediction import Coordinates
from .._base import checks
from .._base.arrays import to_numpy
from .._base.types import Array
from .._inputs.arguments import Arguments, Mode
from .._inputs.axes import positions
from .._orders.constraints import plan_of
from ._common import Ruler, check_type, colours, text_of

_PANELS, _COLUMNS, _MOST_CURVES = 6, 3, 20


def subjects(
    fit: Factorization,
    tensor: Any,
    which: Iterable[Hashable] | None = None,
    *,
    mode: Mode | None = None,
    along: Mode | None = None,
    level: float = 0.9,
    mask: Any = None,
) -> Any:
    """A panel for each chosen subject: its measurements, its fitted curve, and a pooled fit's band for new ones.

    Parameters
    ----------
    fit : Factorization
    tensor, mask
        The data, as they were given to `factorize` or `with_subjects`.
    which : labels, optional
        Of the subjects, or their positions if they have no labels. By default the first six.
    mode : mode, optional
        That of the subjects. By default the pooled one, or else the first that is not `along`.
    along : mode, optional
        The horizontal axis. By default the first curve or chain. Each cell of any further modes gets a colour.
    level : float
        Of the band.
    """
    check_type("fit", fit, Factorization)
    mode, along = _two_modes(fit, mode, along)
    labels = [range(size) if own is None else own for own, size in zip(fit.labels, fit.shape, strict=True)]
    which = labels[mode][:_PANELS] if which is None else which
    chosen: list[Any] = list(which) if isinstance(which, Iterable) and not isinstance(which, str) else [which]
    others = [each for each in range(len(labels)) if each not in (mode, along)]
    groups = list(itertools.islice(itertools.product(*(range(fit.shape[each]) for each in others)), _MOST_CURVES + 1))
    if len(groups) > _MOST_CURVES or not chosen:
        raise ValueError(f"subjects draws at least one subject, and at most {_MOST_CURVES} curves for each")
    cells, _, placed = measurements(fit, tensor, Arguments(mask=mask), may_be_empty=True)
    indices, plan = cells.indices.numpy(), plan_of(fit.orders[along], fit.shape[along])
    ruler = Ruler.of(plan, fit.labels[along])
    x, at = (ruler.x, ruler.names) if plan.coordinates is None else ruler.finer(plan)
    at = at if plan.coordinates is None else np.asarray(at).view(Coordinates)
    of_data = Ruler.of(placed.plans()[along], placed.description.labels[along])
    places = np.asarray(of_data.x)[np.argsort(of_data.rows)]
    columns = min(len(chosen), _COLUMNS)
    rows = -(-len(chosen) // columns)
    figure, axes = pyplot.subplots(
        rows, columns, figsize=(3.2 * columns, 2.6 * rows), sharey=True, squeeze=False, layout="constrained"
    )
    for ax, subject in zip(axes.flat, positions(f"mode {mode} of the fit", chosen, labels[mode]), strict=False):
        for group, colour in zip(groups, colours(len(groups)), strict=True):
            held = {mode: subject, **dict(zip(others, group, strict=True))}
            asked = {each: [labels[each][position]] for each, position in held.items()} | {along: at}
            _draw_curve(ax, fit, asked, x, level, colour, ", ".join(text_of(asked[each][0]) for each in others))
            own: Array = np.all([indices[each] == position for each, position in held.items()], 0)
            ax.plot(places[indices[along, own]], cells.values.numpy()[own], "o", color=colour, markersize=4)
        ax.set_title(text_of(labels[mode][subject]), parse_math=False)
        ax.set_xlabel(str(fit.mode_names[along] or ""), parse_math=False)
        ruler.label(ax)
    for ax in axes.flat[len(chosen) :]:
        ax.remove()
    if len(groups) > 1:
        figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def _two_modes(fit: Factorization, mode: Mode | None, along: Mode | None) -> tuple[int, int]:
    first = fit._restarts.description.pooled if mode is None else checks.mode_index("mode", mode, fit.mode_names)
    rest = [each for each in range(len(fit.shape)) if each != first]
    lines = [each for each in rest if plan_of(fit.orders[each], fit.shape[each]).line is not None]
    second = [*lines, *rest[::-1], 0][0] if along is None else checks.mode_index("along", along, fit.mode_names)
    first = int(second == 0) if first is None else first
    if first == second or len(fit.shape) < 2:
        raise ValueError("subjects needs two different modes: mode for the subjects, and along for the horizontal axis")
    return first, second


def _draw_curve(
    ax: Any, fit: Factorization, cells: dict[int, Any], x: Any, level: float, colour: Any, name: str
) -> None:
    ax.plot(x, to_numpy(fit.predict(cells)), color=colour, label=name)
    if fit.noise is not None:
        ax.fill_between(x, *map(to_numpy, fit.predict_interval(cells, level)), color=colour, alpha=0.2, linewidth=0)
