"""ND factorization with the conventions of TensorLy's `non_negative_parafac_hals` and `CP_NN_HALS`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorly
import torch
from tensorly.decomposition._base_decomposition import DecompositionMixin

from ._backends import select_backend
from ._base import checks
from ._base.arrays import to_numpy
from ._base.types import Array
from ._factorization import Factorization
from ._factorize import factorize_quietly
from ._fitting import Progress
from ._inputs.options import fresh_seed, read_seed
from ._inputs.table import Table, read_table
from ._operands.cells import DenseCells, observed
from ._operands.losses import read_loss
from ._operands.streaming import to_device
from ._orders.plan import plan_of

__all__ = ["CP_ND", "nondecreasing_parafac"]
_CPU = torch.device("cpu")


def nondecreasing_parafac(
    tensor: Any,
    rank: Any,
    orders: Any = None,
    *,
    n_iter_max: int = 100,
    init: Any = "svd",
    tol: float | None = 1e-7,
    random_state: Any = None,
    sparsity_coefficients: Any = None,
    fixed_modes: Sequence[int] | None = None,
    normalize_factors: bool = False,
    verbose: bool | int = False,
    return_errors: bool = False,
    mask: Any = None,
    callback: Callable[[Any, float], Any] | None = None,
    loss: Any = "gaussian",
    restarts: int = 1,
    device: Any = None,
) -> Any:
    """A CP decomposition with nonnegative, monotone factors, as a `CPTensor` in the active backend's arrays.

    Parameters
    ----------
    tensor, orders, mask, loss, restarts, device
        As in `ndtorch.factorize`.
    rank : int, or a float or "same" as in TensorLy's `validate_cp_rank`
    n_iter_max : int
        As in TensorLy, reaching it gives no warning.
    init : "svd", "random", "als" or CPTensor
        "svd" and a CPTensor give the first restart. Any others are random.
    tol : float or None
        The relative change in the loss at which to stop. 0 or None runs `n_iter_max` iterations.
    random_state : int or RandomState, optional
    sparsity_coefficients : float, or a float or None per mode
        The l1 penalties.
    fixed_modes : sequence of int
        Modes that stay as `init` makes them.
    normalize_factors : bool
        If true, columns have unit norm and the weights hold the scale. Otherwise the weights are ones.
    verbose : bool
        Print the error after each iteration.
    return_errors : bool
        Also return the error per iteration: the relative reconstruction error on the observed cells for the
        Gaussian loss, and the loss itself for any other.
    callback : callable, optional
        Called as `callback(cp_tensor, error)` after each iteration. Returning True ends the fit.
    """
    table, seed = read_table(_plain(tensor), _plain(mask)), read_seed(random_state)
    if isinstance(rank, float | str):
        rank = tensorly.cp_tensor.validate_cp_rank(table.cells.shape, rank)
    seed, modes = fresh_seed() if seed is None else seed, len(table.cells.shape)
    options = {"loss": loss, "device": device, "seed": seed, "progress": False}
    fixed_modes = () if fixed_modes is None else fixed_modes
    if not isinstance(init, str):
        init = [_plain(part) for part in init] if isinstance(init, tensorly.cp_tensor.CPTensor) else init
    elif checks.choice("init", init, ("svd", "random", "als")) == "svd" or len(fixed_modes):
        method = "als" if init == "als" else "random"
        drawn = factorize_quietly(table, rank, orders, init=method, restarts=1, max_iter=0, **options)
        init = _svd_start(table, drawn) if init == "svd" else drawn
    l1 = 0.0 if sparsity_coefficients is None else sparsity_coefficients
    l1 = [each or 0.0 for each in l1] if isinstance(l1, list | tuple) else l1

    norm = 0.0
    if read_loss(loss).beta == 2 and (return_errors or verbose or callback):  # the loss of a model of zeros
        zero = (np.zeros(1), [np.ones((size, 1)) for size in table.cells.shape])
        norm = factorize_quietly(table, 1, init=zero, fixed_modes=range(modes), restarts=1, device=device).loss

    def error(value: float) -> float:
        return math.sqrt(max(value, 0.0) / norm) if norm else float(value)

    def watch(progress: Progress) -> bool:
        if verbose:
            print(f"iteration {progress.iteration}, error {error(progress.loss):.6g}")
        return callback is not None and callback(_to_cp(progress.fit, normalize_factors), error(progress.loss))

    options |= {"init": init, "fixed_modes": fixed_modes, "l1": l1, "restarts": restarts, "max_iter": n_iter_max}
    fit = factorize_quietly(
        table, rank, orders, tol=tol or 0, callback=watch if verbose or callback else None, **options
    )
    cp = _to_cp(fit, normalize_factors)
    return (cp, [error(value) for value in fit.history]) if return_errors else cp


class CP_ND(DecompositionMixin):
    """`nondecreasing_parafac` as an estimator. `options` are that function's, without `return_errors`.

    Attributes
    ----------
    decomposition_ : CPTensor
    errors_ : list of float
    """

    def __init__(self, rank: Any, orders: Any = None, **options: Any) -> None:
        defaults = {**(nondecreasing_parafac.__kwdefaults__ or {})}
        del defaults["return_errors"]
        if unknown := options.keys() - defaults.keys():
            raise TypeError(f"CP_ND got the unknown arguments {checks.listing(sorted(unknown))}")
        self._options = tuple(defaults)
        self.rank, self.orders = rank, orders
        self.__dict__.update(defaults | options)

    def fit_transform(self, tensor: Any) -> Any:
        """Decompose `tensor`, and return its `CPTensor`."""
        options = {name: getattr(self, name) for name in self._options}
        self.decomposition_, self.errors_ = nondecreasing_parafac(
            tensor, self.rank, self.orders, return_errors=True, **options
        )
        return self.decomposition_

    def __repr__(self) -> str:
        return f"Rank-{self.rank} nondecreasing CP decomposition."


def _plain(value: Any) -> Any:
    """Arrays of TensorLy's other backends, as NumPy arrays."""
    if isinstance(value, list):
        return [_plain(each) for each in value]
    foreign = tensorly.get_backend() not in ("numpy", "pytorch") and tensorly.is_tensor(value)
    return tensorly.to_numpy(value) if foreign else value


def _to_cp(fit: Factorization, normalize: bool) -> Any:
    if normalize:
        return fit.rescale(1).to_cp()
    cp = fit.to_cp()
    free = [mode for mode in range(len(fit.shape)) if mode not in fit._fits.setting.fixed_modes]
    for mode in free:
        cp.factors[mode] = cp.factors[mode] * cp.weights ** (1 / len(free))
    cp.weights = cp.weights**0 if free else cp.weights
    return cp


def _svd_start(table: Table, drawn: Factorization) -> tuple[Array, list[Array]]:
    """Each unfolding's singular vectors, projected with their better sign, plus a little of a random start.

    Hidden cells are given the mean of the others, here only.
    """
    if not isinstance(table.cells, DenseCells):
        raise ValueError("init='svd' needs a dense tensor; use init='random'")
    whole = tuple(slice(0, size) for size in drawn.shape)
    values, seen = observed(to_device(table.cells.read(whole), _CPU), table.dtype)
    values /= float(values.abs().max()) or 1.0
    values += (1 - seen) * (values.sum() / seen.sum())
    backend, factors, before, after = select_backend("numba", _CPU), [], 1.0, 1.0
    for mode, size in enumerate(drawn.shape):
        matrix = values.movedim(mode, 0).reshape(size, -1)
        wide = size <= matrix.shape[1]
        vectors = torch.linalg.eigh(matrix @ matrix.T if wide else matrix.T @ matrix)[1].flip(1)[:, : drawn.rank]
        vectors = torch.nn.functional.normalize((vectors if wide else matrix @ vectors).T.double())
        plan, random = plan_of(drawn.orders[mode], size), to_numpy(drawn.factors[mode]).astype(np.float64)
        plus, minus = backend.into_cone(plan, torch.stack([vectors, -vectors]), None)
        columns = 0.1 * torch.from_numpy(random).T
        columns[: len(vectors)] += torch.where(
            plus.norm(dim=1, keepdim=True) >= minus.norm(dim=1, keepdim=True), plus, minus
        )
        factors.append(backend.into_cone(plan, torch.nn.functional.normalize(columns), None).T.numpy())
        before, after = before * random.sum(0), after * factors[-1].sum(0)
    return to_numpy(drawn.weights) * before / after, factors  # each component keeps the random start's mass
