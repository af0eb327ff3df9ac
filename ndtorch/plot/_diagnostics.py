"""How a fit went, and where it misses."""

from typing import Any

import numpy as np
from matplotlib import pyplot, ticker

from .._api.factorization import Factorization
from .._api.observations import measurements
from .._api.selection import RankSelection
from .._base.types import Array
from .._inputs.arguments import Arguments
from .._inputs.data import UNSPECIFIED, Absent
from ._common import Ruler, axes_or_new, check_type

_MOST_POINTS = 20_000


def convergence(fit: Factorization, *, ax: Any = None) -> Any:
    """The loss per iteration of every restart, with the best one on top."""
    check_type("fit", fit, Factorization)
    ax = axes_or_new(ax)
    for place, restart in enumerate(fit.restarts):
        style = {"color": "0.65", "lw": 0.7} if place else {"color": "C0", "lw": 2, "zorder": 3}
        label = ("best restart", "others", None)[min(place, 2)]
        ax.plot(np.arange(1, restart.n_iter + 1), restart.history, label=label, **style)
    positive = all((restart.history > 0).all() for restart in fit.restarts)
    ax.set(xlabel="iteration", ylabel="loss", xscale="log", yscale="log" if positive else "linear")
    ax.legend(frameon=False)
    return ax.figure


def rank_curve(selection: RankSelection, *, ax: Any = None) -> Any:
    """The elbow curve and the cross-validated loss of `select_rank`, with its recommendation.

    Bars, on an axis of their own at the right, show each rank's stability.
    """
    check_type("selection", selection, RankSelection)
    ax = axes_or_new(ax)
    ax.plot(selection.ranks, selection.loss, "o-", label="all cells")
    ax.errorbar(selection.ranks, selection.cv_loss, selection.cv_error, fmt="s-", capsize=3, label="held-out cells")
    ax.axvline(selection.rank, color="0.5", linestyle=":", label=f"recommended: {selection.rank}")
    ax.set(xlabel="rank", ylabel="loss", yscale="log" if (selection.loss > 0).all() else "linear")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    keys = ax.get_legend_handles_labels()[0]
    if selection.stability is not None:
        right = ax.twinx()
        keys.append(right.bar(selection.ranks, selection.stability, 0.6, color="0.9", label="stability"))
        right.set(ylabel="stability", ylim=(0, 1.02))
        ax.set_zorder(right.get_zorder() + 1)
        ax.patch.set_visible(False)
    ax.legend(handles=keys, frameon=False)
    return ax.figure


def residuals(
    fit: Factorization, tensor: Any, *, mask: Any = None, cell_weights: Any = None, absent: Absent = UNSPECIFIED
) -> Any:
    """Data less what the fit expects, at the observed cells: against that expectation, and along each mode.

    A trend along a mode shows where its order, or the rank, keeps the model from the data.
    """
    check_type("fit", fit, Factorization)
    cells, model, own = measurements(fit, tensor, Arguments(mask=mask, cell_weights=cell_weights, absent=absent))
    misses, weights = cells.values.numpy() - model, cells.weights.numpy()
    rulers = list(map(Ruler.of, own.plans(), own.description.labels))
    widths = [3.4, *(ruler.inches for ruler in rulers)]
    figure, (overall, *panels) = pyplot.subplots(
        1, len(widths), figsize=(sum(widths), 3.8), width_ratios=widths, layout="constrained"
    )
    shown = _most_telling(misses)
    overall.scatter(model[shown], misses[shown], s=np.clip(3000 / len(shown), 2, 16), alpha=0.6, linewidths=0)
    overall.set(xlabel="model", ylabel="data − model", title="cells")
    overall.xaxis.set_major_locator(ticker.MaxNLocator(4))
    for mode, (ax, ruler, index) in enumerate(zip(panels, rulers, cells.indices.numpy(), strict=True)):
        mass, sums, squares = (
            np.bincount(index, weights * misses**power, len(ruler.rows))[ruler.rows] for power in range(3)
        )
        mass[mass == 0] = np.nan
        mean, spread = sums / mass, np.sqrt((squares / mass - (sums / mass) ** 2).clip(0))
        ax.vlines(ruler.x, mean - spread, mean + spread, color="C0", alpha=0.35, label="± one standard deviation")
        ax.plot(ruler.x, mean, ".-" if ruler.is_line else ".", color="C0", markersize=4, label="mean")
        ax.set_title(f"mode {mode}" if fit.mode_names[mode] is None else str(fit.mode_names[mode]), parse_math=False)
        ruler.label(ax)
    for ax in (overall, *panels):
        ax.axhline(0, color="0.4", linewidth=0.8)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def _most_telling(misses: Array) -> Array:
    """Which cells to draw: all, or the worst and an even sample."""
    if len(misses) <= _MOST_POINTS:
        return np.arange(len(misses))
    worst = np.argpartition(abs(misses), -_MOST_POINTS // 10)[-_MOST_POINTS // 10 :]
    return np.union1d(worst, np.random.default_rng(0).choice(len(misses), _MOST_POINTS, replace=False))
