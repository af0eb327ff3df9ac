"""The model of `Lattice.from_data`: a difference of two sums of products.

For features x_1 to x_F, each column of the output is

    offset + scale (b + sum_r w_r prod_f u_fr(x_f) - sum_s w_s prod_f v_fs(x_f) + w_0 sum_f (u_f0(x_f) - 1)),

with all w, u and v nonnegative. The last term holds main effects, which long products could only approximate.
Where the output is to rise with a feature, that feature's u rise and its v fall. So all sums push the same way, and the
model is monotone whatever its parameters are. Terms of one sign could only reinforce one another. Morioka, Louidor and
Bakst (2021) give their Kronecker-factored lattice terms of both signs too.

A factor is straight between its knots. The factors' values at all knots are the columns of one table, with a row for
each term. Each feature has one more column, for a missing value. The table is gathered from three blocks of values:

    lines    (features x terms, most knots)   those of ordered features, each stored so that it rises, and projected in
                                              one call; and then those of other numeric features
    posets   (terms, their elements)          projected onto the union of the posets, in one call
    others   (values,)                        unordered categories, and missing values

What is not projected is kept nonnegative by taking its magnitude. A line's parameters pass through a smoothing matrix,
which is invertible. It changes no model that can be reached, but smooth ones are reached first, before the noise is.
"""

import copy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._base import checks
from .._base.arrays import to_numpy
from .._base.types import Array
from .._inputs.data import dense_array
from .._inputs.frames import as_pandas
from .._orders.poset import Poset
from ._features import Feature
from ._release import project_and_release
from ._tensor import require_tensor

_FIRST_SPREAD = 0.05  # of the factors about one; it makes the terms differ
# A factor is 1 + pace x its parameter. A step moves all factors at once, so the pace falls with their number.
_PACE = 3.0  # over the square root of that number
_REACH, _ROWS_WITHOUT_SMOOTHING = 2.0, 10_000  # the first is in knots
_FIRST_WEIGHTS = 0.15  # the sum of those of one sign, in standard deviations of the target
_FIRST_MAIN_WEIGHT = 1.0
_PADDING = 1e4  # beyond a short chain's end, and above any factor, so that it is pooled with none
# Adam's steps are free of the targets' scale only while gradients stay above its epsilon, and their squares in range.
_PLAIN_SCALES = 1e-2, 1e4
_SOFTNESS = 0.05  # of a bound, in standard deviations of the target


class _Evaluation(torch.nn.Module):
    """From a table and weights to the outputs, in operators that ONNX has."""

    knots: Tensor
    last_knots: Tensor
    widths: Tensor  # of the piece that begins at each knot; after the last, infinity
    firsts: Tensor  # (2, features, 1): each feature's first two columns of the table
    sizes: Tensor
    last_codes: Tensor
    is_categorical: Tensor
    offset: Tensor
    scale: Tensor

    def __init__(self, features: list[Feature], y: Array, bounds: tuple[float | None, float | None]) -> None:
        super().__init__()
        self.features, self.bounds, self.is_vector = len(features), bounds, y.ndim == 1
        knots = np.full((len(features), max([2, *(each.size for each in features if each.knots is not None)])), np.inf)
        for row, feature in zip(knots, features, strict=True):
            row[: 1 if feature.knots is None else feature.size] = 0 if feature.knots is None else feature.knots
        sizes, columns = np.array([feature.size for feature in features]), y.reshape(len(y), -1)
        spread = np.nanstd(columns, 0)
        firsts, self.last_column = np.cumsum(sizes + 1) - sizes - 1, int((sizes + 1).sum() - 1)
        arrays = {
            "knots": knots,
            "last_knots": np.where(knots < np.inf, knots, -np.inf).max(1, keepdims=True),
            "widths": np.column_stack([knots[:, 1:], np.full(len(knots), np.inf)]) - np.nan_to_num(knots),
            "sizes": sizes[:, None],
            "last_codes": sizes[:, None] - 1.0,
            "firsts": np.stack([firsts, firsts + 1])[..., None],
            "is_categorical": np.array([[feature.knots is None] for feature in features]),
            "offset": np.nanmean(columns, 0),
            "scale": np.where(spread > 0, spread, 1.0),
        }
        for name, array in arrays.items():
            self.register_buffer(name, torch.from_numpy(array))

    def forward(self, x: Tensor, table: Tensor, weights: Tensor, bias: Tensor) -> Tensor:
        """The table is (terms, places). The batch lies along the last axis, where operators are quickest."""
        rows, share = self._places(x.reshape(-1, self.features).to(self.knots.dtype).t().contiguous())
        ends = table.index_select(1, rows.flatten()).view(table.shape[0], 2, self.features, -1).unbind(1)
        factors = torch.lerp(ends[0], ends[1], share.to(table.dtype)).split([table.shape[0] - 1, 1])
        terms = torch.cat([factors[0].prod(1), (factors[1] - 1).sum(1)])
        standard = (terms.unsqueeze(-1) * weights.unsqueeze(1)).sum(0).view(x.shape[:-1] + bias.shape) + bias
        values, (low, high) = torch.addcmul(self.offset, self.scale, standard), self.bounds
        if low is not None:
            values = low + self._softly_positive(values - low)
        if high is not None:
            values = high - self._softly_positive(high - values)
        values = values.clamp_min(low) if low is not None and high is not None else values
        return values[..., 0] if self.is_vector else values

    def _softly_positive(self, values: Tensor) -> Tensor:
        width = _SOFTNESS * self.scale
        return width * torch.nn.functional.softplus(values / width)

    def _places(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The two columns of the table between which each value lies, and how far from the first to the second."""
        code = x.floor().clamp_min(0).minimum(self.last_codes)
        is_missing, first = x != torch.where(self.is_categorical, code, x), self.knots[:, :1]
        x = torch.where(is_missing, first, x).clamp(first, self.last_knots)
        piece = (x.unsqueeze(1) >= self.knots[:, 1:].unsqueeze(-1)).sum(1, dtype=torch.int32).to(torch.int64)
        share = (x - self.knots.gather(1, piece)) / self.widths.gather(1, piece)
        column = torch.where(is_missing, self.sizes, torch.where(self.is_categorical, code.to(torch.int64), piece))
        return (column + self.firsts).clamp_max(self.last_column), share


class SignedSum(torch.nn.Module):
    """The parameters, and the table that they give."""

    bases: Tensor
    paces: Tensor
    sources: Tensor
    signs: Tensor
    smoothing: Tensor
    boosts: Tensor  # of the parameters' gradients, for each output

    def __init__(self, features: list[Feature], y: Any, rank: int, bounds: Any) -> None:
        torch.nn.Module.__init__(self)
        targets = _read_targets(y)
        self.rank, self._evaluation = rank, _Evaluation(features, targets, _read_bounds(bounds))
        terms = rank + 1  # with that of the main effects
        self._pace = _PACE / len(features) ** 0.5
        signs = np.where(np.arange(terms) < rank // 2, -1, 1)
        sources, is_used, self._poset = _layout(features, signs)
        arrays = {"sources": sources.T.copy(), "signs": signs[:, None] * 1.0}
        arrays |= {"bases": np.where(is_used, 1.0, _PADDING), "paces": is_used * self._pace}
        arrays["smoothing"] = _smoothing(is_used.shape[1], len(targets))
        scale = self.scale.numpy()
        arrays["boosts"] = (scale.clip(*_PLAIN_SCALES) / scale).clip(1e-15, 1e15) ** 2
        self._is_boosted = bool((arrays["boosts"] != 1).any())
        self._chains = terms * sum(feature.direction != 0 for feature in features)
        for name, array in arrays.items():
            self.register_buffer(name, torch.from_numpy(array))
        in_posets, outputs = 0 if self._poset is None else len(self._poset), targets[0].size
        self.raw_lines = torch.nn.Parameter(torch.empty(is_used.shape)) if is_used.size else None
        self.raw_others = torch.nn.Parameter(torch.empty(sources.max() + 1 - is_used.size - terms * in_posets))
        self.raw_posets = torch.nn.Parameter(torch.empty(terms, in_posets)) if in_posets else None
        self.raw_weights = torch.nn.Parameter(torch.empty(terms, outputs))
        self.raw_bias = torch.nn.Parameter(torch.empty(outputs))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """It begins near the mean of the targets."""
        for raw in (self.raw_lines, self.raw_posets, self.raw_others):
            if raw is not None:
                raw.uniform_(-_FIRST_SPREAD / _PACE, _FIRST_SPREAD / _PACE)
        if self.raw_lines is not None:
            self.raw_lines[: self._chains] = self.raw_lines[: self._chains].sort().values
        self.raw_weights.uniform_(0.9, 1.1).mul_(2 * _FIRST_WEIGHTS / self.rank)
        self.raw_weights[-1] = _FIRST_MAIN_WEIGHT
        self.raw_bias.copy_(-self._weights()[:-1].sum(0))

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        """In half precision, knots such as years would merge."""
        before = dict(self._evaluation.named_buffers())
        torch.nn.Module._apply(self, fn, recurse)
        for name, buffer in self._evaluation.named_buffers():
            if buffer.is_floating_point() and buffer.itemsize < 4:
                setattr(self._evaluation, name, before[name].to(buffer.device, torch.float32))
        return self

    @property
    def scale(self) -> Tensor:
        """The standard deviation of each column of the targets."""
        return self._evaluation.scale

    @property
    def offset(self) -> Tensor:
        """Their means."""
        return self._evaluation.offset

    def _weights(self) -> Tensor:
        return self.signs * self.raw_weights.abs()

    def _rising(self, rows: Tensor) -> Tensor:
        return project_and_release(rows, None, None, "increasing", True) if self._chains else rows

    def _table(self) -> Tensor:
        blocks = []
        if self.raw_lines is not None:
            smooth = (self.raw_lines @ self.smoothing).to(self.raw_lines.dtype)
            chains, free = torch.addcmul(self.bases, self.paces, smooth).split(
                [self._chains, len(smooth) - self._chains]
            )
            blocks += [self._rising(chains).flatten(), free.abs().flatten()]
        if self._poset is not None and self.raw_posets is not None:
            values = project_and_release(1 + self._pace * self.raw_posets, None, self._poset._edges, "poset", False)
            blocks.append(torch.where(self.signs > 0, values, 2 - values).clamp_min(0).flatten())
        blocks.append((1 + self._pace * self.raw_others).abs())
        return torch.cat(blocks).index_select(0, self.sources.flatten()).view(self.rank + 1, -1)

    def forward(self, x: Tensor) -> Tensor:
        require_tensor("x", x)
        if x.shape[-1:] != (self._evaluation.features,):
            raise ValueError(f"x must have shape (..., {self._evaluation.features}), but has {tuple(x.shape)}")
        parts = [self._table(), self._weights(), self.raw_bias]
        if self._is_boosted:
            boosts = self.boosts.amin(), self.boosts, self.boosts
            parts = [each.detach() + boost * (each - each.detach()) for each, boost in zip(parts, boosts, strict=True)]
        values = self._evaluation(x, *parts)
        return values.to(x.dtype if x.is_floating_point() else self.raw_bias.dtype)

    @torch.no_grad()
    def freeze(self) -> torch.nn.Module:
        frozen, tracer = _Frozen(self), torch.fx.Tracer()
        tracer.proxy_buffer_attributes = True
        return torch.fx.GraphModule(frozen, tracer.trace(frozen), "FrozenLattice").eval()

    def extra_repr(self) -> str:
        return f"features={self._evaluation.features}, rank={self.rank}, bounds={self._evaluation.bounds}"


class _Frozen(torch.nn.Module):
    table: Tensor
    weights: Tensor
    bias: Tensor

    def __init__(self, lattice: SignedSum) -> None:
        super().__init__()
        self.evaluation = copy.deepcopy(lattice._evaluation)
        for name, tensor in (("table", lattice._table()), ("weights", lattice._weights()), ("bias", lattice.raw_bias)):
            self.register_buffer(name, tensor.detach().clone())

    def forward(self, x: Tensor) -> Tensor:
        features = self.evaluation.features
        torch._assert(x.shape[-1] == features, f"x must have shape (..., {features})")
        return self.evaluation(x, self.table, self.weights, self.bias).type_as(x * 1.0)


def _smoothing(size: int, rows: int) -> Array:
    """The fewer rows of data there are, the more of each parameter is spread over the neighbouring knots."""
    kept = min(1.0, (rows / _ROWS_WITHOUT_SMOOTHING) ** 0.5)
    kernel = np.exp(-abs(np.arange(size)[:, None] - np.arange(size)) / _REACH)
    return kept * np.eye(size) + (1 - kept) * kernel / kernel.sum(0)


def _layout(features: list[Feature], signs: Array) -> tuple[Array, Array, Poset | None]:
    """Each entry of the table as a position in the three blocks; which of the lines' are used; and the posets."""
    rank, chains = len(signs), [feature for feature in features if feature.direction]
    lines = chains + [feature for feature in features if not feature.direction and feature.knots is not None]
    longest = max((feature.size for feature in lines), default=0)
    is_used = np.arange(longest) < np.array([feature.size for feature in lines]).repeat(rank)[:, None]
    in_posets = sum(feature.size for feature in features if feature.edges is not None)
    next_chain, next_line, next_element, next_other = 0, rank * len(chains), 0, is_used.size + rank * in_posets
    terms, parts, edges = np.arange(rank), [], []
    for feature in features:
        places = np.arange(feature.size)[:, None]
        if feature.direction:
            along = np.where(signs * feature.direction > 0, places, feature.size - 1 - places)
            parts.append((next_chain + terms) * longest + along)
            next_chain += rank
        elif feature.knots is not None:
            parts.append((next_line + terms) * longest + places)
            next_line += rank
        elif feature.edges is not None:
            parts.append(is_used.size + terms * in_posets + next_element + places)
            edges += (next_element + feature.edges.T).tolist()
            next_element += feature.size
        unordered = 1 + feature.size * (not feature.direction and feature.edges is None and feature.knots is None)
        parts.append(next_other + np.arange(unordered * rank).reshape(unordered, rank))
        next_other += unordered * rank
    return np.vstack(parts), is_used, Poset(in_posets, list(map(tuple, edges))) if in_posets else None


def _read_targets(y: Any) -> Array:
    values = np.asarray(to_numpy(dense_array("y", as_pandas(y))), np.float64)
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(f"y must have shape (n,) or (n, outputs), but has {values.shape}")
    if np.isinf(values).any() or np.isnan(values).all(0).any():
        raise ValueError("each column of y must have a value in some row, and no infinite one")
    return values


def _read_bounds(bounds: Any) -> tuple[float | None, float | None]:
    if bounds is None:
        return None, None
    ends = list(bounds) if isinstance(bounds, tuple | list) else []
    if len(ends) != 2 or not all(end is None or (checks.is_real(end) and end == end) for end in ends):
        raise TypeError(f"bounds must be (low, high), with a number or None for each, but got {checks.shown(bounds)}")
    low, high = (-np.inf if ends[0] is None else ends[0]), (np.inf if ends[1] is None else ends[1])
    if not low < high:
        raise ValueError(f"bounds must have its low end below its high one, but got {bounds}")
    return None if low == -np.inf else float(low), None if high == np.inf else float(high)
