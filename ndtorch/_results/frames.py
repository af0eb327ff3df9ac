"""Results as pandas objects."""

from collections.abc import Hashable, Sequence
from typing import Any

from .._base.types import Array


def component_frame(
    values: Array,
    name: Hashable,
    labels: Sequence[Hashable] | None,
    levels: Sequence[Hashable] | None,
    components: Sequence[Hashable] | None,
) -> Any:
    """Labels by components. With the names of `levels`, the labels make a MultiIndex."""
    import pandas

    if levels is not None:
        index = pandas.MultiIndex.from_tuples(labels, names=levels)
    else:
        index = pandas.Index(range(len(values)) if labels is None else labels, name=name, tupleize_cols=False)
    return pandas.DataFrame(
        values, index, components and pandas.Index(components, tupleize_cols=False), copy=True
    ).rename_axis(columns="component")
