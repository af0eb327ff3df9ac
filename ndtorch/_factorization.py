"""`Factorization`, the result of a fit, and `load`."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ._base import checks
from ._base.arrays import to_numpy
from ._base.files import check_writable
from ._base.types import Array, PathLike
from ._inputs.orders import per_mode
from ._operands.cp import cp_to_tensor
from ._orders.plan import ResolvedOrder
from ._orders.poset import Poset
from ._results import storage
from ._results.comparison import RestartTable, compare
from ._results.fits import Fits


class Factorization:
    """A nondecreasing CP decomposition. It unpacks as `(weights, factors)`, in TensorLy's layout.

    It comes from `factorize` or `load`, and is not built directly.

    Attributes
    ----------
    weights : (rank,) tensor or array
    factors : list of (size, rank) tensors or arrays
    loss : float
        The weighted divergence over observed cells, of these very factors, without penalties.
    converged : bool
    n_iter : int
    history : (n_iter,) array
        The loss after each iteration.
    orders, mode_names, labels : tuples with one entry per mode
        A name, or a mode's labels, are None where the input had none.
    seed : int
        Passing it to `factorize` repeats the fit, also when that was called without a seed.
    """

    def __init__(self, fits: Fits, index: int = 0) -> None:
        self._fits, self._index = fits, index
        self.weights: Any = fits.weights[index]
        self.factors: list[Any] = [factor[index] for factor in fits.factors]
        self.loss, self.converged = float(fits.loss[index]), bool(fits.converged[index])
        self.n_iter = int(fits.n_iter[index])
        self.history: Array = fits.history[index]
        self.orders: tuple[ResolvedOrder, ...] = fits.setting.orders
        self.mode_names, self.labels, self.seed = fits.setting.mode_names, fits.setting.labels, fits.setting.seed

    def __iter__(self) -> Iterator[Any]:
        return iter((self.weights, self.factors))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: int) -> Any:
        return (self.weights, self.factors)[index]

    @property
    def rank(self) -> int:
        return len(self.weights)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor) for factor in self.factors)

    @cached_property
    def restarts(self) -> list[Factorization]:
        """Every restart, best first. With penalties, best means the least loss plus penalty."""
        return [self if i == self._index else Factorization(self._fits, i) for i in range(len(self._fits.loss))]

    def compare_restarts(self, rtol: float = 1e-4) -> RestartTable:
        """A table of the restarts. Those whose objectives agree within `rtol` count as one optimum."""
        return compare(self._fits, checks.nonnegative("rtol", rtol))

    def to_tensor(self) -> Any:
        """The model, as a dense tensor or array."""
        return cp_to_tensor(self.weights, self.factors)

    def to_cp(self) -> Any:
        """A TensorLy `CPTensor`, in the arrays of TensorLy's active backend."""
        import tensorly

        def convert(array: Any) -> Any:
            if tensorly.get_backend() == "pytorch":
                return array.clone() if isinstance(array, torch.Tensor) else torch.from_numpy(array.copy())
            return tensorly.tensor(to_numpy(array))

        return tensorly.cp_tensor.CPTensor((convert(self.weights), [convert(factor) for factor in self.factors]))

    @property
    def labelled_factors(self) -> dict[Hashable, Any]:
        """A pandas DataFrame per mode, labels by components, keyed by the mode's name or else its index."""
        import pandas

        frames = {}
        for mode, (name, labels) in enumerate(zip(self.mode_names, self.labels, strict=True)):
            index = pandas.Index(range(self.shape[mode]) if labels is None else labels, name=name, tupleize_cols=False)
            frame = pandas.DataFrame(to_numpy(self.factors[mode]), index, copy=True)
            frames[mode if name is None else name] = frame.rename_axis(columns="component")
        return frames

    def to_xarray(self) -> Any:
        """The model, as a labelled `xarray.DataArray`."""
        import xarray

        dims = [f"dim_{mode}" if name is None else name for mode, name in enumerate(self.mode_names)]
        indexes = (frame.index.rename(dim) for dim, frame in zip(dims, self.labelled_factors.values(), strict=True))
        return xarray.DataArray(to_numpy(self.to_tensor()), dict(zip(dims, indexes, strict=True)), dims)

    def rescale(self, norms: Any = None, *, p: float = 2, into: int | str | None = None) -> Factorization:
        """The same model, with the scale placed as asked.

        Parameters
        ----------
        norms : number, or a sequence or dict by mode
            The `p`-norm to give each column of a mode. Modes that are None or absent keep their scale.
        p : float
            1 for sums, 2 for Euclidean norms, `float("inf")` for maxima.
        into : mode, optional
            The mode that takes the remaining scale, leaving weights of one. By default the weights take it.

        Examples
        --------
        The paper's table is `fit.rescale({1: 7, 2: 1}, p=1, into=0)`.
        """
        if not checks.is_real(p) or not p > 0:
            raise ValueError(f"p must be a positive number, but got {p!r}")
        sink = None if into is None else checks.mode_index("into", into, self.mode_names)
        if norms is None or checks.is_real(norms):
            norms = [None if mode == sink else norms for mode in range(len(self.factors))]
        device = self.weights.device if isinstance(self.weights, torch.Tensor) else None
        fits = self._fits.on(device or torch.device("cpu"))
        weights, factors = fits.weights[:, None].clone(), [factor.clone() for factor in fits.factors]
        for mode, (cited, norm) in enumerate(per_mode("norms", norms, self.mode_names, None)):
            if norm is None:
                continue
            if mode == sink:
                raise ValueError(f"{cited} must be None, as that mode takes the remaining scale, but got {norm}")
            if not checks.nonnegative(cited, norm):
                raise ValueError(f"{cited} must be positive, but got {norm}")
            scale = torch.linalg.vector_norm(factors[mode], p, dim=1, keepdim=True) / norm
            factors[mode] /= torch.where(scale > 0, scale, 1.0)
            weights *= scale
        if sink is not None:
            factors[sink], weights = factors[sink] * weights, torch.ones_like(weights)
        return Factorization(dataclasses.replace(fits, weights=weights[:, 0], factors=factors).on(device), self._index)

    def transform(self, new: Any, mode: int | str = 0, **options: Any) -> Any:
        """Scores for new slices of an unordered mode, on the scale of `factors[mode]`.

        `new` is like the fitted tensor with any size along `mode`, and gives (slices, rank) scores. A single
        slice without that mode gives (rank,). Labelled input is matched by label, and gives a DataFrame.
        `options` go to `factorize`; the loss is this fit's, and there is no penalty unless one is given.
        """
        from ._transform import transform

        return transform(self, new, mode, options)

    def save(self, path: PathLike) -> None:
        """Write this fit and all its restarts to one .npz file at exactly `path`, atomically."""
        storage.write(check_writable("path", path), self._fits, self._index)

    def __repr__(self) -> str:
        setting, losses = self._fits.setting, self._fits.loss
        loss = getattr(setting.loss, "__name__", setting.loss)
        loss = f"beta = {loss:g}" if isinstance(loss, float) else loss
        ending = "converged" if self.converged else "not converged"
        close = np.isclose(losses, losses[0], 1e-3, 0).sum()
        lines = [
            f"Factorization of a {' x '.join(map(str, self.shape))} tensor at rank {self.rank}",
            f"  loss      {self.loss:.6g} ({loss}), {ending} after {self.n_iter} iterations",
            f"  restarts  {len(losses)}, of which {close} within 0.1% of the best",
            f"  weights   {np.array2string(to_numpy(self.weights), precision=4, threshold=12)}",
        ]
        for mode, (name, order) in enumerate(zip(self.mode_names, self.orders, strict=True)):
            title = "" if name is None else f"{name}: "
            lines.append(f"  mode {mode}    {title}{_describe(order)}{', fixed' * (mode in setting.fixed_modes)}")
        return "\n".join(lines)


def _describe(order: ResolvedOrder) -> str:
    if isinstance(order, Poset):
        return f"poset with {order.edges.shape[1]} covering edges" if order.edges.numel() else "nonnegative"
    return order if isinstance(order, str) else "nonnegative" if order is None else "unimodal"


def load(path: PathLike) -> Factorization:
    """Read a file written by `Factorization.save`. No code in it is run. Tensors come back on the CPU."""
    return Factorization(*storage.read(path))
