"""`Factorization`, the result of a fit, and `load`."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import torch

from .._base import checks
from .._base.arrays import to_numpy, to_torch
from .._base.covariates import from_plain, names_of, plain
from .._base.files import check_writable
from .._base.types import Array, PathLike
from .._inputs import labelled
from .._inputs.arguments import Device, Mode, SeededFitOptions
from .._inputs.data import dense_array
from .._inputs.factors import component_order
from .._inputs.options import read_device
from .._operands.cp import cp_to_tensor
from .._orders.constraints import ResolvedOrder
from .._results import storage
from .._results.comparison import RestartTable, compare
from .._results.frames import component_frame
from .._results.restarts import Description, Restarts
from .._results.summary import summary
from .crossing import crossing
from .prediction import predict, predict_interval
from .rescaling import rescaled
from .transform import transform, with_subjects


class Factorization:
    """A nondecreasing CP decomposition. It unpacks as `(weights, factors)`, in TensorLy's layout.

    It comes from `factorize` or `load`, and is not built directly.

    Attributes
    ----------
    weights : (rank,) tensor or array
        Each component's scale.
    factors : list of (size, rank) tensors or arrays
        One for each mode, with a column for each component.
    loss : float
        The weighted divergence over observed cells, of these very factors, without penalties.
    relative_error : float or None
        |data - model| / |data| over the observed cells, weighted, whatever the loss.
    explained : float or None
        1 - loss / (the loss of the best constant model). NaN if the data are constant.
    solver : str or None
        The one that ran. Like `relative_error` and `explained`, it is None in a fit of format version 1.
    dispersion : float or None
        Of a negative binomial loss.
    prior_mean, prior_covariance : (rank,) and (rank, rank) tensors or arrays, or None
        The distribution of a pooled factor's rows, on that factor's scale.
    prior_coefficients : (1 + columns, rank) DataFrame, or None
        With covariates, the prior mean of a row is the first of these rows plus its covariates times the others. Then
        `prior_mean` is the mean of those, and `prior_covariance` is about them.
    noise : float or None
        In a pooled fit, the standard deviation of a measurement of weight one.
    converged : bool
    n_iter : int
    history : (n_iter,) array
        The loss after each iteration.
    orders, mode_names, labels : tuples with one entry per mode
        A name, or a mode's labels, are None where the input had none.
    fixed_modes, signed_modes : tuples of int
    pooled : int or None
        The pooled mode.
    seed : int
        Passing it to `factorize` repeats the fit, also when that was called without a seed.
    """

    __module__ = "ndtorch"  # where pickles look for it

    def __init__(self, restarts: Restarts, index: int = 0) -> None:
        self._restarts, self._index = restarts, index
        self.weights: Any = restarts.weights[index]
        self.factors: list[Any] = [factor[index] for factor in restarts.factors]
        self.loss = float(restarts.loss[index])
        self.relative_error = None if restarts.relative_error is None else float(restarts.relative_error[index])
        self.explained = None if restarts.explained is None else float(restarts.explained[index])
        self.converged = bool(restarts.converged[index])
        self.n_iter = int(restarts.n_iter[index])
        self.history: Array = restarts.history[index]
        description = restarts.description
        self.solver = description.solver
        self.orders: tuple[ResolvedOrder, ...] = description.orders
        self.mode_names = description.mode_names
        self.labels = description.labels
        self.fixed_modes = description.fixed_modes
        self.signed_modes = description.signed_modes
        self.pooled = description.pooled
        self.seed = description.seed
        self.dispersion: float | None = getattr(description.loss, "dispersion", None)
        self.noise = None if restarts.noise is None else float(restarts.noise[index])
        self.prior_mean = None if restarts.prior_mean is None else self._like_factors(restarts.prior_mean[index])
        self.prior_covariance = (
            None if restarts.prior_covariance is None else self._like_factors(restarts.prior_covariance[index])
        )

    def __getstate__(self) -> dict[str, Any]:
        """Plain containers alone, so that a pickle names no private class."""
        stacked = vars(self._restarts) | {"description": vars(self._restarts.description)}
        stacked["description"] = dict(stacked["description"], covariates=plain(self._restarts.description.covariates))
        return {name: value for name, value in vars(self).items() if name != "restarts"} | {"_restarts": stacked}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        stacked = state.pop("_restarts") if "_restarts" in state else _from_first_release(state.pop("_fits"))
        own = stacked["description"]
        description = Description(**own | {"covariates": from_plain(own.get("covariates"))})
        Factorization.__init__(self, Restarts(**stacked | {"description": description}), state["_index"])
        vars(self).update(state)

    def _own(self) -> Restarts:
        """This restart alone, as arrays, with the weights and factors as they now stand."""
        own = self._restarts.take(np.array([self._index]))
        factors = [to_numpy(factor)[None] for factor in self.factors]
        return dataclasses.replace(own, weights=to_numpy(self.weights)[None], factors=factors)

    def _like_factors(self, array: Array) -> Any:
        """In their container and dtype."""
        like = self.weights
        return (
            torch.from_numpy(array).to(like.dtype).to(like.device)
            if torch.is_tensor(like)
            else array.astype(like.dtype)
        )

    def _bounds(self, bounds: Array) -> tuple[Any, Any]:
        """(lower, upper) from a (2, ...) array, in the container and dtype of the factors."""
        lower, upper = self._like_factors(bounds)
        return lower, upper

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

    @property
    def known(self) -> dict[int, Any]:
        """The known columns, as (size, k) by mode. `factorize` takes them in this form."""
        counts = self._restarts.description.known or ()
        return {mode: self.factors[mode][:, :count] for mode, count in enumerate(counts) if count}

    @property
    def prior_coefficients(self) -> Any:
        description, coefficients = self._restarts.description, self._restarts.prior_coefficients
        if description.covariates is None or coefficients is None:
            return None
        names = ["intercept", *names_of(description.covariates.kinds)]
        return component_frame(coefficients[self._index], "covariate", names, None, description.components)

    @cached_property
    def restarts(self) -> list[Factorization]:
        """Every restart, best first. With penalties, best means the least loss plus penalty."""
        return [self if i == self._index else Factorization(self._restarts, i) for i in range(len(self._restarts))]

    def compare_restarts(self, rtol: float = 1e-4) -> RestartTable:
        """A table of the restarts. Those whose objectives agree within `rtol` count as one optimum."""
        return compare(self._restarts, checks.nonnegative("rtol", rtol))

    def to_tensor(self) -> Any:
        """The CP model, as a dense tensor or array. Under a link it is the odds, the logit or the logarithm."""
        return cp_to_tensor(self.weights, self.factors)

    def expected(self) -> Any:
        """The expected data in every cell: proportions for a binomial fit, and counts for a multinomial one."""
        return self._restarts.description.expected(self.to_tensor() * float(self._restarts.total[self._index]))

    def predict(self, cells: Any) -> Any:
        """The expected data in some cells, as a vector. The whole tensor is never built.

        Parameters
        ----------
        cells : DataFrame, or dict of arrays
            A column for each mode, by its name or number; other columns are ignored. It holds labels, or positions if
            the mode has none. A curve or chain on numbers or dates takes any value: a chain is interpolated linearly,
            and both are constant beyond their ends.

            With no column for a pooled mode, it gives the population's mean, at the covariates that `cells` has. Any
            that it lacks stand at their mean.
        """
        return self._like_factors(predict(self._own(), cells))

    def predict_interval(self, cells: Any, level: float = 0.9, *, cell_weights: Any = 1.0) -> tuple[Any, Any]:
        """(lower, upper) for a new measurement in each of `cells`, from a pooled fit.

        It allows for the noise, and for the uncertainty of the pooled row. The other factors are taken as known.
        `cell_weights` are those of the new measurements. With no column for the pooled mode, it bounds the measurement
        of a new subject.
        """
        return self._bounds(predict_interval(self._own(), cells, checks.share("level", level), cell_weights))

    def crossing(self, cells: Any, level: Any, *, along: Mode) -> Any:
        """For each row of `cells`, the first coordinate along a mode at which the expected data pass a level.

        Parameters
        ----------
        cells : DataFrame, or dict of arrays
            As in `predict`, but with no column for `along`.
        level : float, or one for each row
            On the data's scale.
        along : mode
            A curve, or a chain on numbers or dates. Dates count in days since 1970.

        Returns
        -------
        vector
            It is `inf` if a monotone curve has not got there by the last coordinate, and `-inf` if it was past the
            level at the first. Any other curve that never meets the level gives NaN.

        Examples
        --------
        >>> fit = nd.factorize([[90.0, 70, 30], [100, 90, 80]], 2, [None, "decreasing"], seed=0)
        >>> fit.crossing({0: [0, 1]}, 50, along=1).round(3)
        array([1.5, inf])
        """
        found = crossing(self._own(), cells, level, along)
        return self._like_factors(found) if torch.is_tensor(self.weights) else found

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
        levels = self._restarts.description.levels or [None] * len(self.factors)
        return {
            mode if name is None else name: component_frame(
                to_numpy(self.factors[mode]),
                name,
                self.labels[mode],
                levels[mode],
                self._restarts.description.components,
            )
            for mode, name in enumerate(self.mode_names)
        }

    def to_xarray(self) -> Any:
        """The model, as a labelled `xarray.DataArray`."""
        import xarray

        dims = [f"dim_{mode}" if name is None else name for mode, name in enumerate(self.mode_names)]
        model = xarray.DataArray(to_numpy(self.to_tensor()), dims=dims)
        for dim, frame in zip(dims, self.labelled_factors.values(), strict=True):
            if frame.index.nlevels > 1:
                model = model.assign_coords(xarray.Coordinates.from_pandas_multiindex(frame.index, dim))
            else:
                model = model.assign_coords({dim: frame.index.rename(dim)})
        return model

    def numpy(self) -> Factorization:
        """The same fit, with NumPy arrays."""
        return Factorization(self._restarts.on(None), self._index)

    def to(self, device: Device) -> Factorization:
        """The same fit, with torch tensors on `device`."""
        return Factorization(self._restarts.on(read_device(device, None)), self._index)

    def rescale(self, norms: Any = None, *, p: float = 2, into: Mode | None = None) -> Factorization:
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
        >>> nd.factorize([[1, 3], [2, 6]], 1, seed=0).rescale({1: 1}, p=1).factors[1].ravel().round(2)
        array([0.25, 0.75])
        """
        return Factorization(rescaled(self._restarts, norms, p, into), self._index)

    def transform(self, new: Any, mode: Mode = 0, **options: Unpack[SeededFitOptions]) -> Any:
        """Scores for new slices of an unordered mode, on the scale of `factors[mode]`.

        `new` is like the fitted tensor with any size along `mode`, and gives (slices, rank) scores. A single
        slice without that mode gives (rank,). Labelled input is matched by label, and gives a DataFrame or Series.
        `options` go to `factorize`. The loss, the signed modes and the meaning of absent cells are this fit's. There
        is no penalty unless one is given, and the fit's own penalties give back its own scores. Labelled data may have
        any coordinates along a curve, or a chain on numbers or dates.
        """
        return transform(self._own(), new, mode, options, Factorization)

    def with_subjects(
        self, data: Any, *, mode: Mode | None = None, covariates: Any = None, **options: Any
    ) -> Factorization:
        """A fit of new rows in an unordered mode. All else that was learned is held.

        Parameters
        ----------
        data : tensor
            Like the fitted one, with any rows along `mode`. If it is labelled, it may have any coordinates along a
            curve, or a chain on numbers or dates. A pooled row may have no measurement at all.
        mode : mode, optional
            By default the pooled one, or else the only one with no order.
        covariates : table, optional
            Of the new rows, if the fit has covariates.
        **options
            As in `transform`, such as `mask` and `cell_weights`.

        Returns
        -------
        Factorization
            With this fit's weights, and its factors in the other modes. Its loss is that of the new data.

        Examples
        --------
        >>> fit = nd.factorize(np.outer([1.0, 2, 3], [1, 2, 4]), 1, [None, "increasing"], seed=0)
        >>> fit.with_subjects([[5, np.nan, np.nan]]).predict({0: 0, 1: 2}).round(3)
        array([20.])
        """
        return Factorization(
            with_subjects(self._own(), data, mode, {**options, "covariates": covariates}, Factorization)
        )

    def inverse_transform(self, scores: Any, mode: Mode = 0) -> Any:
        """The slices that (slices, rank) scores stand for, laid along `mode`. (rank,) scores give one, without it."""
        mode, values = checks.mode_index("mode", mode, self.mode_names), dense_array("scores", scores)
        if values.ndim not in (1, 2) or values.shape[-1] != self.rank:
            raise ValueError(
                f"scores must have shape (slices, {self.rank}) or ({self.rank},), but has {tuple(values.shape)}"
            )
        if labelled.is_labelled(scores):
            values = values[
                ...,
                component_order("scores", labelled.axes_of(scores)[-1].labels, self._restarts.description.components),
            ]
        weights, *factors = (self.weights, *self.factors)
        if torch.is_tensor(values) or torch.is_tensor(weights):
            like = values if torch.is_tensor(values) and values.is_floating_point() else to_torch(weights)
            values, weights, *factors = (to_torch(each).to(like) for each in (values, weights, *factors))
        factors[mode] = values.reshape(-1, self.rank)
        slices = cp_to_tensor(weights, factors)
        return slices.squeeze(mode) if values.ndim == 1 else slices

    def save(self, path: PathLike) -> None:
        """Write this fit and all its restarts to one .npz file at exactly `path`, atomically."""
        storage.write(check_writable("path", path), self._restarts, self._index)

    def __repr__(self) -> str:
        return summary(self._restarts, self._index)


def _from_first_release(fits: Restarts) -> dict[str, Any]:
    """0.1.0 pickled its private objects, and called the description `setting`."""
    stacked = dict(vars(fits))
    stacked["description"] = vars(stacked.pop("setting"))
    return stacked


def load(path: PathLike) -> Factorization:
    """Read a file written by `Factorization.save`. No code in it is run. Tensors come back on the CPU.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    Factorization

    Examples
    --------
    >>> nd.factorize([[1, 2], [2, 4]], 1, seed=0).save("fit.npz")
    >>> nd.load("fit.npz").rank
    1
    """
    return Factorization(*storage.read(path))
