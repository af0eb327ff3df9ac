"""`Lattice`: an `NDTensor` over continuous inputs."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding, pad

from .._api.factorization import Factorization
from .._base import checks
from .._base.arrays import to_numpy, to_torch, working_dtype
from .._base.coordinates import coordinates_of
from .._inputs.axes import Axis, Labels, axis_of_labels
from .._inputs.data import dense_array
from .._inputs.factors import read_rows
from .._inputs.labelled import is_labelled
from .._inputs.orders import per_mode
from .._orders.constraints import plan_of
from ._features import read_features
from ._signed import SignedSum
from ._tensor import NDTensor, require_tensor

# Adam follows gradients that grow, but after large ones its steps stay short. So the scale reaches targets from below.
_FIRST_SCALE = 1e-3
_SCALE_PACE = 3  # the scale may have many powers of ten to cross, while the other parameters move by about one


class Lattice(torch.nn.Module):
    """An `NDTensor`, interpolated multilinearly: it maps (..., modes) inputs to (...) outputs.

    It is monotone in every input whose mode is a chain along its knots, and constant beyond the outer knots.

    Parameters
    ----------
    tensor : NDTensor
    knots : sequence or dict by mode, optional
        The distinct input values at which a mode's elements stand. By default they are spread evenly over [0, 1].
        They keep at least single precision when the module is converted. A `Curve` with `scale="log"` has its
        coordinates as its default knots, and is interpolated in their logarithm.
    affine : bool
        Also learn an `offset` and a positive `scale`, for targets of any sign and size. The offset begins at 0. The
        scale begins at 0.001 for a tensor that is still at its random start, and at 1 for one that was fitted.

    Examples
    --------
    >>> lattice = nd.nn.Lattice(nd.nn.NDTensor([5, 7], 3, ["increasing", "decreasing"]))
    >>> lattice(torch.rand(32, 2)).shape
    torch.Size([32])
    """

    affine = False  # for modules that were pickled without it
    _logarithmic: tuple[int, ...] = ()

    def __init__(self, tensor: NDTensor, knots: Any = None, *, affine: bool = False) -> None:
        super().__init__()
        if not isinstance(tensor, NDTensor):
            raise TypeError(
                f"tensor must be an NDTensor, as in Lattice(NDTensor(shape, rank)), but got {checks.shown(tensor)}"
            )
        self.tensor, self.affine = tensor, bool(affine)
        like = tensor.raw_weights
        entries = per_mode("knots", {} if knots is None else knots, [None] * len(tensor.shape), None)
        for mode, ((cited, given), size) in enumerate(zip(entries, tensor.shape, strict=True)):
            if (plan := plan_of(tensor.orders[mode], size)).is_logarithmic:
                self._logarithmic += (mode,)
                given = plan.coordinates if given is None else given
            values = _read_knots(cited, given, size, working_dtype(like))
            if plan.is_logarithmic and not (values.min() >= 0 and values.max() > 0):
                raise ValueError(f"{cited} must be positive or zero, since that mode is on a log scale")
            self.register_buffer(f"knots_{mode}", values.to(like.device, copy=True))
        if affine:
            first = math.log(_FIRST_SCALE) / _SCALE_PACE
            self.raw_offset = torch.nn.Parameter(like.new_zeros(()))
            self.raw_scale = torch.nn.Parameter(like.new_zeros(()).masked_fill(tensor._is_new(), first))

    @staticmethod
    def from_data(
        X: Any,
        y: Any,
        orders: Any,
        *,
        rank: int = 8,
        knots: int = 12,
        categorical: Iterable[Any] = (),
        bounds: tuple[float | None, float | None] | None = None,
    ) -> "Lattice":
        """An untrained model of a table, which is monotone in each ordered feature whatever its parameters are.

        Half its terms are added and half subtracted, so features may reinforce one another or substitute for one
        another. The data only place the knots, and set the offset and scale. Train it with Adam at a rate of 0.01.

        Parameters
        ----------
        X : (n, features) array, tensor or DataFrame
            NaN is a missing value, for which each feature learns a row of its own.
        y : (n,) or (n, outputs) array, tensor or DataFrame
        orders : sequence with one order per feature, or dict by position or column name
            None, "increasing" or "decreasing"; or, for a categorical feature, a `Poset` on its codes.
        rank : int
            The number of products. One more term holds the features' main effects.
        knots : int
            For each feature. They lie at quantiles, or at the distinct values if there are no more than this.
        categorical : sequence of positions or column names
            Features that hold integer codes from 0. A code that was not seen counts as missing. A pandas categorical
            is one without being listed, and its `cat.codes` are what the model takes.
        bounds : (low, high), optional
            The outputs stay within them. Either may be None.

        Returns
        -------
        Lattice
            It maps (n, features) tensors to the shape of `y`.

        References
        ----------
        Morioka, Louidor and Bakst (2021), Monotonic Kronecker-factored lattice.

        Examples
        --------
        >>> X = torch.rand(100, 2)
        >>> model = nd.nn.Lattice.from_data(X, X.sum(1) - X.prod(1), ["increasing", "increasing"])
        >>> model(X).shape
        torch.Size([100])
        """
        like = (
            X if isinstance(X, Tensor) and X.is_floating_point() else torch.empty(0, device=getattr(X, "device", None))
        )
        rank, count = checks.integer("rank", rank, 1), checks.integer("knots", knots, 2)
        features = read_features(X, orders, count, categorical, working_dtype(like))
        if len(y) != len(X):
            raise ValueError(f"X has {len(X)} rows, but y has {len(y)}")
        return _SignedLattice(features, y, rank, bounds).to(like.device, like.dtype)

    @classmethod
    def from_factorization(cls, fit: Factorization, knots: Any = None, *, affine: bool = False) -> "Lattice":
        """`knots` may go by mode name. A mode whose labels are numbers has those as its default knots, and one
        whose labels are intervals has their midpoints. Other labels with an order are spread over [0, 1] in that order.
        A curve has its coordinates.
        """
        chosen: list[Any] = []
        entries = per_mode("knots", {} if knots is None else knots, fit.mode_names, None)
        for (cited, given), name, labels in zip(entries, fit.mode_names, fit.labels, strict=True):
            given = plan_of(fit.orders[len(chosen)], fit.shape[len(chosen)]).coordinates if given is None else given
            if is_labelled(given):
                given = read_rows(cited, given, Axis(name, labels))
            chosen.append(_default_knots(labels) if given is None and labels else given)
        lattice = cls(NDTensor.from_factorization(fit), chosen, affine=affine)
        if affine:
            torch.nn.init.zeros_(lattice.raw_scale)  # even if the fit's weights happen to be those of a new tensor
        return lattice

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """In half precision, knots such as years would merge."""
        before = dict(self.named_buffers(recurse=False))
        super()._apply(fn, recurse)
        for name, knots in self.named_buffers(recurse=False):
            if knots.itemsize < 4:
                setattr(self, name, before[name].to(knots.device, torch.float32))
        return self

    @property
    def scale(self) -> Tensor:
        """What multiplies the interpolated tensor, if the lattice is affine."""
        return (_SCALE_PACE * self.raw_scale).exp()

    @property
    def offset(self) -> Tensor:
        """What is then added. It is learned in units of the scale, so that one learning rate suits any targets."""
        return self.scale * self.raw_offset.sinh()

    def _knots(self) -> list[Tensor]:
        return [getattr(self, f"knots_{mode}") for mode in range(len(self.tensor.shape))]

    def forward(self, x: Tensor) -> Tensor:
        require_tensor("x", x)
        if x.shape[-1:] != (len(self.tensor.shape),):
            raise ValueError(f"x must have shape (..., {len(self.tensor.shape)}), but has {tuple(x.shape)}")
        knots = self._knots()
        if self._logarithmic:
            inputs = list(x.to(knots[0].dtype).unbind(-1))
            for mode in self._logarithmic:
                least = _least_positive(knots[mode])
                inputs[mode], knots[mode] = _logarithm(inputs[mode], least), _logarithm(knots[mode], least)
            x = torch.stack(inputs, -1)
        values = self.tensor._combine(functools.partial(_interpolate, x, knots))
        return values * self.scale + self.offset if self.affine else values

    @torch.no_grad()
    def freeze(self) -> torch.nn.Module:
        """A plain torch module with the same outputs, for (..., modes) inputs, and no parameters.

        It exports to ONNX, and `torch.load` needs no ndtorch to read it.
        """
        frozen, tracer = _Frozen(self), torch.fx.Tracer()
        tracer.proxy_buffer_attributes = True
        return torch.fx.GraphModule(frozen, tracer.trace(frozen), "FrozenLattice").eval()


class _SignedLattice(SignedSum, Lattice):
    """What `Lattice.from_data` returns."""

    __module__ = "ndtorch.nn"  # where pickles look for it


def _default_knots(labels: Labels) -> Any:
    ascending = axis_of_labels(None, labels).ascending
    numbers = coordinates_of(labels, with_dates=False)
    if numbers is None and any(hasattr(label, "mid") for label in labels):
        raise ValueError(f"the labels {checks.listing(labels)} have no finite midpoints; give that mode's knots")
    return np.argsort(ascending) / max(len(labels) - 1, 1) if numbers is None and ascending else numbers


def _read_knots(cited: str, given: Any, size: int, dtype: torch.dtype) -> Tensor:
    if given is None:
        return torch.linspace(0, 1, size, dtype=torch.float64, device="cpu").to(dtype)
    values = to_torch(to_numpy(dense_array(cited, given))).to(dtype)
    if values.shape != (size,) or not values.isfinite().all() or len(values.unique()) < size:
        raise ValueError(f"{cited} must be {size} distinct, finite numbers in {dtype}, but got {checks.shown(given)}")
    return values


def _least_positive(knots: Tensor) -> Tensor:
    return torch.where(knots > 0, knots, torch.inf).amin()


def _logarithm(x: Tensor, least: Any) -> Tensor:
    """Continued by a line below the least positive knot, so that a zero has a place."""
    return x.clamp_min(least).log() + x.clamp_max(least) / least


def _between(below: Tensor, above: Tensor, share: Tensor) -> Tensor:
    return below + share.unsqueeze(-1) * (above - below)


def _within(value: Tensor, below: Tensor, above: Tensor) -> Tensor:
    """Keeps an interpolated value from passing the next knot's by rounding."""
    return torch.minimum(torch.maximum(value, torch.minimum(below, above)), torch.maximum(below, above))


def _interpolate(x: Tensor, unsorted: list[Tensor], factors: list[Tensor]) -> tuple[Tensor, ...]:
    """Each factor's (..., rank) rows. All modes go at once, since a small lattice's time is that of its calls."""
    width = max(2, *map(len, unsorted))
    padded = torch.stack([pad(each, (0, width - len(each)), value=torch.inf) for each in unsorted])
    knots, rows = padded.sort()
    sizes = (knots < torch.inf).sum(-1)
    modes, last = torch.arange(len(knots), device=knots.device), sizes - 1
    position = x.to(knots.dtype).clamp(knots[:, 0], knots[modes, last])
    high = (position.unsqueeze(-1) >= knots).sum(-1).clamp_max(last)
    low = (high - 1).clamp_min(0)
    ends = torch.stack([low, high]) + modes * width
    start, end = knots.flatten()[ends]
    share = (position - start) / torch.where(high > low, end - start, 1.0)
    table = torch.cat(factors)
    below, above = embedding(rows.flatten()[ends] + (sizes.cumsum(0) - sizes), table)
    between = _between(below, above, share.to(table.dtype))
    exact = _within(between.detach(), below.detach(), above.detach())
    return (exact + (between - between.detach())).unbind(-2)


class _Frozen(torch.nn.Module):
    """Per mode, a table of each interval's start, length, and rows at both ends."""

    weights: Tensor
    scale: Tensor
    offset: Tensor

    def __init__(self, lattice: Lattice) -> None:
        super().__init__()
        self.affine, self.dtype = lattice.affine, lattice.tensor.raw_weights.dtype
        self.register_buffer("weights", lattice.tensor.weights.clone())
        if lattice.affine:
            self.register_buffer("scale", lattice.scale.clone())
            self.register_buffer("offset", lattice.offset.clone())
        self.ranges = []
        self.least = {mode: float(_least_positive(lattice._knots()[mode])) for mode in lattice._logarithmic}
        for mode, (unsorted, factor) in enumerate(zip(lattice._knots(), lattice.tensor.factors, strict=True)):
            knots, rows = (_logarithm(unsorted, self.least[mode]) if mode in self.least else unsorted).sort()
            low, high = (slice(-1), slice(1, None)) if len(knots) > 1 else (slice(None), slice(None))
            lengths = knots[high] - knots[low] if len(knots) > 1 else torch.ones_like(knots)
            tables = {
                "starts": knots[low, None],
                "lengths": lengths[:, None],
                "below": factor[rows[low]],
                "above": factor[rows[high]],
            }
            for name, table in tables.items():
                self.register_buffer(f"{name}_{mode}", table.clone())
            self.ranges.append((float(knots[0]), float(knots[-1]), knots.dtype))

    def forward(self, x: Tensor) -> Tensor:
        terms, modes = self.weights, len(self.ranges)
        torch._assert(x.shape[-1] == modes, f"x must have shape (..., {modes})")
        for mode, (least, greatest, dtype) in enumerate(self.ranges):
            starts, lengths, below, above = (
                getattr(self, f"{name}_{mode}") for name in ("starts", "lengths", "below", "above")
            )
            position = x[..., mode].to(dtype)
            position = (_logarithm(position, self.least[mode]) if mode in self.least else position).clamp(
                least, greatest
            )
            interval = ((position.unsqueeze(-1) >= starts[:, 0]).to(torch.int64).sum(-1) - 1).clamp_min(0)
            share = (position - embedding(interval, starts)[..., 0]) / embedding(interval, lengths)[..., 0]
            ends = embedding(interval, below), embedding(interval, above)
            terms = terms * _within(_between(*ends, share.to(self.dtype)), *ends)
        return terms.sum(-1) * self.scale + self.offset if self.affine else terms.sum(-1)
