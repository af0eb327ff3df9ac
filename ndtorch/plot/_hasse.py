"""Hasse diagrams."""

from typing import Any

import numpy as np
from matplotlib import colors
from matplotlib.collections import LineCollection

from .._base.arrays import to_numpy
from .._base.types import Array
from .._inputs.axes import Axis
from .._inputs.data import dense_array
from .._inputs.labelled import aligned
from .._orders.layout import layout
from .._orders.poset import Poset
from ._common import axes_or_new, check_type, text_of

_MOST_LABELS = 24  # beyond this many elements, text would cover the picture


def hasse(poset: Poset, values: Any = None, *, color: Any = "C0", ax: Any = None) -> Any:
    """The Hasse diagram, with greater elements higher. `values`, one per element, shade and label the nodes."""
    check_type("poset", poset, Poset)
    if values is not None:
        by_label = aligned("values", values, [Axis(None, poset._labels)], along=0)
        values = to_numpy(dense_array("values", by_label)).astype(np.float64)
        if values.shape != (len(poset),):
            raise ValueError(f"values must have shape ({len(poset)},), one per element, but has {values.shape}")
    return draw_hasse(axes_or_new(ax), poset, values, color, None)


def draw_hasse(ax: Any, poset: Poset, values: Array | None, color: Any, band: Array | None) -> Any:
    """`band` is (2, size): an interval for each value."""
    size, labels = len(poset), [text_of(label) for label in poset.labels]
    shades = np.zeros(size)
    if values is not None:
        shades = np.nan_to_num(colors.Normalize(min(np.nanmin(values), 0), np.nanmax(values))(values).data)
        labels = [f"{label}\n{value:.3g}" for label, value in zip(labels, values, strict=True)]
    if band is not None:
        labels = [f"{label}\n[{low:.2g}, {high:.2g}]" for label, low, high in zip(labels, *band, strict=True)]
    points, segments = layout(size, poset.edges.numpy())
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
