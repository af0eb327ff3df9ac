"""Pictures of fits and orders. Each function returns its matplotlib figure. Needs the `plot` extra."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ._base import checks
from ._base.arrays import real_array, to_numpy
from ._base.types import Array
from ._factorization import Factorization
from ._orders.layout import layout
from ._orders.plan import Plan, plan_of
from ._orders.poset import Poset
from ._selection import RankSelection

try:
    from matplotlib import colors, pyplot, ticker
    from matplotlib.collections import LineCollection
except ImportError as error:
    raise ImportError("ndtorch.plot needs matplotlib: install ndtorch with its [plot] extra") from error

__all__ = ["convergence", "factors", "hasse", "rank_curve"]
_MOST_LABELS = 24  # beyond this many elements, text would cover the picture


def _axes(ax: Any, size: tuple[float, float] = (5.0, 3.6)) -> Any:
    return pyplot.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def _check(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, but got {type(value).__name__}")


def hasse(poset: Poset, values: Any = None, *, color: Any = "C0", ax: Any = None) -> Any:
    """The Hasse diagram, with greater elements higher. `values`, one per element, shade and label the nodes."""
    _check("poset", poset, Poset)
    size, labels = len(poset), [str(label) for label in poset.labels]
    shades = np.zeros(size)
    if values is not None:
        values = to_numpy(real_array("values", values)).astype(np.float64)
        if values.shape != (size,):
            raise ValueError(f"values must have shape ({size},), one per element, but has {values.shape}")
        shades = np.nan_to_num(colors.Normalize(min(np.nanmin(values), 0), np.nanmax(values))(values).data)
        labels = [f"{label}\n{value:.3g}" for label, value in zip(labels, values, strict=True)]
    ax, (points, segments) = _axes(ax), layout(size, poset.edges.numpy())
    fills = 1 - (0.1 + 0.6 * shades[:, None]) * (1 - np.array(colors.to_rgb(color)))
    ax.add_collection(LineCollection(list(segments), colors="0.55", linewidths=1, zorder=1))
    if size <= _MOST_LABELS:
        for (x, y), label, fill in zip(points, labels, fills, strict=True):
            box = {"boxstyle": "round,pad=0.25", "facecolor": fill, "edgecolor": color}
            ax.text(x, y, label, ha="center", va="center", fontsize=8, bbox=box, parse_math=False)
    else:
        ax.scatter(*points.T, s=np.clip(8000 / size, 4, 80), c=fills, edgecolors=color, linewidths=0.4, zorder=2)
    reach, top = abs(np.vstack([points, *segments])).max(0, initial=0)
    ax.set(xlim=(-reach - 0.6, reach + 0.6), ylim=(-0.4, top + 0.4))
    ax.set_axis_off()
    return ax.figure


def _sequence(plan: Plan) -> Array | None:
    """The positions in the sequence that a curve follows, if the order is a single line."""
    if plan.kind == "chain":
        return np.arange(plan.size)
    if plan.kind == "unimodal":
        return plan.path
    return np.argsort(plan.levels) if plan.kind == "forest" and plan.levels.max() == plan.size - 1 else None


def _curves(ax: Any, factor: Array, labels: Any, sequence: Array | None) -> None:
    """Lines along a sequence; without one, bars for a few elements and dots for many."""
    size, rank = factor.shape
    rows, positions = np.arange(size) if sequence is None else sequence, np.arange(size)
    names = [row if labels is None else labels[row] for row in rows.tolist()]
    numeric = all(map(checks.is_real, names)) and (sequence is not None or labels is None)
    for component, column in enumerate(factor[rows].T):
        style = {"color": f"C{component}", "label": f"component {component}"}
        if sequence is None and size <= _MOST_LABELS:
            ax.bar(positions + 0.8 * ((component + 0.5) / rank - 0.5), column, 0.8 / rank, **style)
        else:
            line = "." if sequence is None else ".-" if size <= _MOST_LABELS else "-"
            ax.plot(names if numeric else positions, column, line, **style)
    if not numeric:
        shown = positions[:: -(-size // 10)]
        texts = [str(names[i]).removesuffix(" 00:00:00") for i in shown]
        slanted = {"rotation": 45, "ha": "right"} if sum(map(len, texts)) > 30 else {}
        ax.set_xticks(shown, texts, parse_math=False, **slanted)
    elif all(map(checks.is_integer, names)):
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    ax.set_ylim(bottom=0)


def factors(fit: Factorization, titles: Sequence[str] | None = None) -> Any:
    """One panel per mode: curves on chains, bars or dots without an order, and Hasse diagrams for other posets.

    `titles` has one per mode. By default they are the modes' names.
    """
    _check("fit", fit, Factorization)
    names = fit.mode_names if titles is None else titles
    if isinstance(names, str) or len(names) != len(fit.shape):
        raise ValueError(f"titles must have one entry for each of the {len(fit.shape)} modes, but got {titles!r}")
    plans = [plan_of(order, size) for order, size in zip(fit.orders, fit.shape, strict=True)]
    diagrams = [plan.kind != "free" and _sequence(plan) is None for plan in plans]
    columns = min(fit.rank, 3)
    rows = -(-fit.rank // columns) if any(diagrams) else 1
    widths = [2.1 * columns if diagram else 3.2 for diagram in diagrams]
    figure = pyplot.figure(figsize=(sum(widths), 0.6 + 3.2 * rows), layout="constrained")
    for mode, panel in enumerate(figure.subfigures(1, len(plans), squeeze=False, width_ratios=widths)[0]):
        factor, labels, name = to_numpy(fit.factors[mode]), fit.labels[mode], names[mode]
        panel.suptitle(f"mode {mode}" if name is None else str(name))
        if diagrams[mode]:
            poset = Poset._from_covers(len(factor), labels, plans[mode].edges)
            for component, column in enumerate(factor.T):
                hasse(poset, column, color=f"C{component}", ax=panel.add_subplot(rows, columns, component + 1))
        else:
            _curves(panel.add_subplot(), factor, labels, _sequence(plans[mode]))
    keys = [pyplot.Line2D([], [], color=f"C{each}", lw=6, label=f"component {each}") for each in range(fit.rank)]
    figure.legend(handles=keys, loc="outside lower center", ncols=min(fit.rank, int(sum(widths) / 1.6)), frameon=False)
    return figure


def convergence(fit: Factorization, *, ax: Any = None) -> Any:
    """The loss per iteration of every restart, with the best one on top."""
    _check("fit", fit, Factorization)
    ax = _axes(ax)
    for place, restart in enumerate(fit.restarts):
        style = {"color": "0.65", "lw": 0.7} if place else {"color": "C0", "lw": 2, "zorder": 3}
        label = ("best restart", "others", None)[min(place, 2)]
        ax.plot(np.arange(1, restart.n_iter + 1), restart.history, label=label, **style)
    positive = all((restart.history > 0).all() for restart in fit.restarts)
    ax.set(xlabel="iteration", ylabel="loss", xscale="log", yscale="log" if positive else "linear")
    ax.legend(frameon=False)
    return ax.figure


def rank_curve(selection: RankSelection, *, ax: Any = None) -> Any:
    """The elbow curve and the cross-validated loss of `select_rank`, with its recommendation."""
    _check("selection", selection, RankSelection)
    ax = _axes(ax)
    ax.plot(selection.ranks, selection.loss, "o-", label="all cells")
    ax.errorbar(selection.ranks, selection.cv_loss, selection.cv_error, fmt="s-", capsize=3, label="held-out cells")
    ax.axvline(selection.rank, color="0.5", linestyle=":", label=f"recommended: {selection.rank}")
    ax.set(xlabel="rank", ylabel="loss", yscale="log" if (selection.loss > 0).all() else "linear")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.legend(frameon=False)
    return ax.figure
