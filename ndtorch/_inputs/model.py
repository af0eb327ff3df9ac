"""What is to be fitted: the rank, the constraints, the loss and the start."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeGuard

import numpy as np

from .._base import checks
from .._base.covariates import Covariates
from .._base.types import Array
from .._losses import Loss, read_loss
from .._orders.constraints import ResolvedOrder, plan_of
from .._orders.curve import Curve
from .._orders.plan import Plan
from .._orders.poset import Poset
from .._solvers.problem import Penalty
from .._solvers.starts import StartMethod
from .arguments import Arguments
from .axes import Axis
from .covariates import read_covariates
from .data import Layout
from .factors import CP, names_of_columns, read_cp, read_rows
from .orders import per_mode, read_orders


@dataclass(frozen=True)
class Model:
    """Sequences have one entry per mode."""

    layout: Layout  # of the whole tensor, with a poset's labels where the data have none
    rank: int
    orders: Sequence[ResolvedOrder]
    loss: Loss
    penalties: Sequence[Penalty]
    fixed_modes: tuple[int, ...]
    signed_modes: tuple[int, ...]
    known: Sequence[Array | None]  # (size, count): a mode's first columns
    start_method: StartMethod
    start: CP | None
    components: tuple[Hashable, ...] | None  # their names, if known columns have any
    pooled: int | None
    covariates: Covariates | None = None  # of the pooled rows
    automatic_modes: tuple[int, ...] = ()  # curves whose number of coefficients is provisional, and is to be chosen

    @property
    def plans(self) -> list[Plan]:
        return list(map(plan_of, self.orders, self.layout.shape))

    @property
    def free_modes(self) -> list[int]:
        return [mode for mode in range(len(self.orders)) if mode not in self.fixed_modes]

    def degrees_of_freedom(self, cp: CP) -> int:
        """Of a fit: the dimension of the face of the cones that it lies on (Meyer and Woodroofe 2000).

        A component has one scale, however many modes share it. A pooled mode is left out, and takes that scale along.
        """
        plans, count = self.plans, 0
        for component in np.flatnonzero(cp.weights > 0):
            count += self.pooled is None and len(self.free_modes) > 0
            for mode in set(self.free_modes) - {self.pooled}:
                known = self.known[mode]
                if known is None or component >= known.shape[1]:
                    column = cp.factors[mode][:, component]
                    count += max(plans[mode].face_dimension(column, mode in self.signed_modes) - 1, 0)
        return count


def read_model(layout: Layout, rank: Any, orders: Any, arguments: Arguments) -> Model:
    rank, names = checks.integer("rank", rank, 1), layout.names
    resolved = read_orders(orders, layout.shape, layout.axes)
    layout = Layout(layout.shape, list(map(_with_labels_of, resolved, layout.axes)))
    l1, l2 = _per_mode_number("l1", arguments.l1, names), _per_mode_number("l2", arguments.l2, names)
    method, start = _read_init(arguments.init, rank, layout)
    model = Model(
        layout=layout,
        rank=rank,
        orders=[
            each._provisional(size) if _is_automatic(each) else each
            for each, size in zip(resolved, layout.shape, strict=True)
        ],
        loss=read_loss(arguments.loss),
        penalties=list(map(Penalty, l1, l2)),
        fixed_modes=read_modes("fixed_modes", arguments.fixed_modes, names),
        signed_modes=read_modes("signed", arguments.signed, names),
        known=_read_known(arguments.known, rank, layout),
        start_method=method,
        start=start,
        components=_component_names(arguments.known, rank, layout),
        pooled=None if arguments.pooled is None else checks.mode_index("pooled", arguments.pooled, names),
    )
    _check_signs(model)
    _check_held_columns(model, arguments.init)
    _check_pooling(model)
    automatic = (mode for mode in model.free_modes if _is_automatic(resolved[mode]))
    model = replace(model, automatic_modes=tuple(mode for mode in automatic if getattr(model.orders[mode], "df", None)))
    if arguments.covariates is None:
        return model
    if model.pooled is None:
        raise ValueError("covariates shift the prior of a pooled mode, so they need pooled=mode")
    axis, size = layout.axes[model.pooled], layout.shape[model.pooled]
    return replace(model, covariates=read_covariates(arguments.covariates, axis, size))


def _is_automatic(order: ResolvedOrder) -> TypeGuard[Curve]:
    return isinstance(order, Curve) and order.df == "auto"


def _with_labels_of(order: ResolvedOrder, axis: Axis) -> Axis:
    return replace(axis, labels=order._labels) if axis.labels is None and isinstance(order, Poset) else axis


def read_modes(name: str, modes: Any, names: Sequence[Any]) -> tuple[int, ...]:
    if modes is not None and (isinstance(modes, str) or not isinstance(modes, Iterable)):
        raise TypeError(f"{name} must be a sequence of modes, but got {checks.shown(modes)}")
    return tuple(sorted({checks.mode_index(name, mode, names) for mode in (() if modes is None else modes)}))


def _per_mode_number(name: str, value: Any, names: Sequence[Any]) -> list[float]:
    entries = [(name, value)] * len(names) if checks.is_real(value) else per_mode(name, value, names, 0.0)
    return [checks.nonnegative(*entry) for entry in entries]


def _read_init(init: Any, rank: int, layout: Layout) -> tuple[StartMethod, CP | None]:
    if isinstance(init, str):
        return "als" if checks.choice("init", init, ("auto", "random", "als")) == "als" else "random", None
    start = read_cp("init", init, rank, layout)
    if (start.weights < 0).any():
        raise ValueError(f"init's weights must be nonnegative, but are {start.weights}")
    return "random", start


def _read_known(known: Any, rank: int, layout: Layout) -> list[Array | None]:
    if known is not None and not isinstance(known, Mapping):
        raise TypeError(f"known must be a dict of arrays by mode, but got {type(known).__name__}")
    arrays: list[Array | None] = []
    for (cited, value), size, axis in zip(per_mode("known", known or {}, layout.names, None), *layout, strict=True):
        columns = None if value is None else read_rows(cited, value, axis)
        columns = columns[:, None] if columns is not None and columns.ndim == 1 else columns
        if columns is not None and (columns.ndim != 2 or len(columns) != size or columns.shape[1] > rank):
            raise ValueError(f"{cited} must have shape ({size}, k) with k at most rank={rank}, but has {columns.shape}")
        if columns is not None and not columns.any(0).all():
            raise ValueError(f"column {np.argmin(columns.any(0))} of {cited} is all zeros; leave it out")
        arrays.append(columns if columns is not None and columns.size else None)
    return arrays


def _component_names(known: Any, rank: int, layout: Layout) -> tuple[Hashable, ...] | None:
    """The first mode to name a component does so. The others keep their numbers."""
    names: tuple[Hashable, ...] = ()
    for (_, value), axis in zip(per_mode("known", known or {}, layout.names, None), layout.axes, strict=True):
        names += names_of_columns(value, axis)[len(names) :]
    names += tuple(range(len(names), rank)) if names else ()
    return names if len(set(names)) == rank else None


def _check_signs(model: Model) -> None:
    if model.signed_modes and not model.loss.allows_negative_model:
        raise ValueError(
            f"signed modes let the model be negative, where loss={model.loss.name!r} is not defined; use the "
            "Gaussian loss, a logit or log link from nd.losses, Huber's loss or a callable"
        )
    for mode in model.signed_modes:
        if model.penalties[mode].l1 and mode not in model.fixed_modes:
            raise ValueError(f"l1 is for nonnegative modes, but mode {mode} is signed; give l1 by mode, or use l2")


def _check_held_columns(model: Model, init: Any) -> None:
    if model.fixed_modes and model.start is None:
        raise ValueError(f"fixed_modes needs init=(weights, factors) to take those factors from, but init is {init!r}")
    for mode, columns in enumerate(model.known):
        what = f"known[{mode}] is held as it is"
        if model.start and mode in model.fixed_modes:
            if columns is not None:
                raise ValueError(f"mode {mode} is both in fixed_modes and in known; choose one")
            columns, what = model.start.factors[mode], f"init's factor {mode} is fixed"
        if columns is None:
            continue
        if problem := plan_of(model.orders[mode], len(columns)).violation(columns, mode in model.signed_modes):
            raise ValueError(f"{what}, so it must satisfy its order, but {problem}; see nd.project")


def _check_pooling(model: Model) -> None:
    if (mode := model.pooled) is None:
        return
    if not model.loss.is_gaussian:
        raise ValueError(
            f"pooled serves only the Gaussian loss, but the loss is {model.loss.name!r}; use an l2 penalty instead"
        )
    if not model.plans[mode].is_free:
        raise ValueError(f"pooled needs an unordered mode, such as that of the subjects, but mode {mode} has an order")
    if mode in model.fixed_modes or model.known[mode] is not None:
        raise ValueError(f"mode {mode} is pooled, so it can be neither in fixed_modes nor in known")
    if any(any(model.penalties[each]) for each in model.free_modes):
        raise ValueError("pooled learns its own shrinkage, so it takes no l1 or l2 penalty; leave those out")
