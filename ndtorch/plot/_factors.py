"""A fit's factors, with their bootstrap intervals or their range over equivalent fits."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot

from .._api.equivalents import Equivalents
from .._api.factorization import Factorization
from .._api.intervals import Bootstrap
from .._base import checks
from .._base.arrays import to_numpy
from .._base.types import Array
from .._inputs.labelled import is_pandas
from .._inputs.orders import per_mode
from .._orders.constraints import plan_of
from .._orders.poset import Poset
from ._common import Ruler, check_type, colours
from ._hasse import draw_hasse

_MOST_BARS = 120  # in one panel; thinner ones could not be told apart
_MOST_MARKERS = 24


def factors(
    fit: Factorization | Bootstrap | Equivalents,
    titles: Sequence[str] | Mapping[Any, str] | None = None,
    *,
    bootstrap: Bootstrap | None = None,
    level: float = 0.9,
    equivalents: Equivalents | None = None,
) -> Any:
    """One panel per mode: curves on chains, bars or dots without an order, and Hasse diagrams for other posets.

    `titles` has one per mode, and by default they are the modes' names. The legend gives each component's weight.
    A `Bootstrap`, in place of the fit or beside it, adds its intervals at this `level`. `Equivalents` add their
    range in the same way. With both, a band covers both.
    """
    if isinstance(fit, Bootstrap):
        return factors(fit.fit, titles, bootstrap=fit, level=level, equivalents=equivalents)
    if isinstance(fit, Equivalents):
        return factors(fit.fit, titles, bootstrap=bootstrap, level=level, equivalents=fit)
    check_type("fit", fit, Factorization)
    names, bands = _titles(fit, titles), _bands(fit, bootstrap, level, equivalents)
    plans = [plan_of(order, size) for order, size in zip(fit.orders, fit.shape, strict=True)]
    rulers = list(map(Ruler.of, plans, fit.labels))
    diagrams = [not plan.is_free and not ruler.is_line for plan, ruler in zip(plans, rulers, strict=True)]
    columns, palette = min(fit.rank, 3), colours(fit.rank)
    rows = -(-fit.rank // columns) if any(diagrams) else 1
    widths = [2.1 * columns if diagram else ruler.inches for diagram, ruler in zip(diagrams, rulers, strict=True)]
    per_line = max(1, min(fit.rank, int(sum(widths) / 2.6)))
    figure = pyplot.figure(
        figsize=(sum(widths), 0.4 + 3.4 * rows + 0.22 * -(-fit.rank // per_line)), layout="constrained"
    )
    for mode, panel in enumerate(figure.subfigures(1, len(plans), squeeze=False, width_ratios=widths)[0]):
        factor, band = to_numpy(fit.factors[mode]), bands[mode]
        panel.suptitle(f"mode {mode}" if names[mode] is None else str(names[mode]), parse_math=False)
        if not diagrams[mode]:
            smooth = None
            if plans[mode].coordinates is not None:
                x, at = rulers[mode].finer(plans[mode])
                smooth = x, plans[mode].between(factor.astype(np.float64), at, mode in fit.signed_modes)
            _curves(panel.add_subplot(), rulers[mode], factor, band, palette, smooth)
            continue
        poset = Poset._from_covers(len(factor), fit.labels[mode], plans[mode].edges)
        for r, colour in enumerate(palette):
            draw_hasse(
                panel.add_subplot(rows, columns, r + 1),
                poset,
                factor[:, r],
                colour,
                None if band is None else band[..., r],
            )
    components = fit._restarts.description.components or [f"component {r}" for r in range(fit.rank)]
    keys = [
        pyplot.Line2D([], [], color=colour, lw=6, label=f"{components[r]} (weight {weight:.3g})")
        for r, (colour, weight) in enumerate(zip(palette, to_numpy(fit.weights), strict=True))
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=per_line, frameon=False)
    return figure


def _titles(fit: Factorization, titles: Any) -> Sequence[Hashable]:
    if isinstance(titles, Mapping) or is_pandas(titles):
        given = per_mode("titles", titles, fit.mode_names, None)
        return [name if title is None else title for (_, title), name in zip(given, fit.mode_names, strict=True)]
    if titles is not None and (isinstance(titles, str) or len(titles) != len(fit.shape)):
        raise ValueError(
            f"titles must have one entry for each of the {len(fit.shape)} modes, but got {checks.shown(titles)}"
        )
    return fit.mode_names if titles is None else titles


def _bands(
    fit: Factorization, bootstrap: Bootstrap | None, level: float, equivalents: Equivalents | None
) -> Sequence[Array | None]:
    """(2, size, rank) per mode."""
    ranges = []
    if equivalents is not None:
        _check_owner("equivalents", equivalents, Equivalents, fit)
        ranges.append(equivalents.factors())
    if bootstrap is not None:
        _check_owner("bootstrap", bootstrap, Bootstrap, fit)
        ranges.append(bootstrap._factor_intervals(level) if ranges else bootstrap.factors(level))
    if not ranges:
        return [None] * len(fit.shape)
    ends = [np.array([to_numpy(end) for pair in pairs for end in pair]) for pairs in zip(*ranges, strict=True)]
    return [np.stack([each.min(0), each.max(0)]) for each in ends]


def _check_owner(name: str, result: Any, kind: type, fit: Factorization) -> None:
    check_type(name, result, kind)
    pairs = zip(fit.factors, result.fit.factors, strict=False)
    if fit.shape != result.fit.shape or not all(np.array_equal(to_numpy(a), to_numpy(b)) for a, b in pairs):
        raise ValueError(f"{name} belongs to another fit; pass its own, which is {name}.fit")


def _curves(
    ax: Any, ruler: Ruler, factor: Array, band: Array | None, palette: list[Any], smooth: tuple[Any, Array] | None
) -> None:
    """Lines along an order; without one, bars for a few elements and dots for many. `smooth` has a curve's points."""
    size, rank = factor.shape
    has_bars = not ruler.is_line and size <= _MOST_MARKERS and size * rank <= _MOST_BARS
    for r, colour in enumerate(palette):
        x, style = ruler.x, {"color": colour, "label": f"component {r}"}
        if has_bars:
            x = np.arange(size) + 0.8 * ((r + 0.5) / rank - 0.5)
            ax.bar(x, factor[ruler.rows, r], 0.8 / rank, **style)
        elif smooth:
            ax.plot(smooth[0], smooth[1][:, r], **style)
        else:
            marks = "." if not ruler.is_line else ".-" if size <= _MOST_MARKERS else "-"
            ax.plot(x, factor[ruler.rows, r], marks, markersize=6 if size <= 200 else 2, **style)
        if band is not None and ruler.is_line:
            ax.fill_between(x, *band[:, ruler.rows, r], color=colour, alpha=0.25, linewidth=0)
        elif band is not None:
            ax.vlines(x, *band[:, ruler.rows, r], color="0.15" if has_bars else colour, alpha=0.6, linewidth=1)
    ruler.label(ax)
    if factor.min() >= 0 and (band is None or band.min() >= 0):
        ax.set_ylim(bottom=0)
