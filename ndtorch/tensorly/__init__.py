"""ND factorization with the conventions of TensorLy's `non_negative_parafac_hals` and `CP_NN_HALS`."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import tensorly
from tensorly.decomposition._base_decomposition import DecompositionMixin

from .._api.factorization import Factorization
from .._api.fitting import run_request
from .._base import checks
from .._inputs.arguments import Arguments, Device, LossArgument, Orders
from .._inputs.data import Data, read_data
from .._inputs.options import definite_seed
from .._inputs.request import Request, read_request
from .._losses import read_loss
from ._constraints import read_constraints
from ._normalised import alternate
from ._start import svd_start

__all__ = ["CP_ND", "nondecreasing_parafac"]
_EXACT_SWEEPS = 200
_START_ONLY = {"restarts": 1, "max_iter": 0}


def nondecreasing_parafac(
    tensor: Any,
    rank: Any,
    orders: Orders = None,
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
    loss: LossArgument = "gaussian",
    restarts: int = 1,
    device: Device = None,
    svd: Any = "truncated_svd",
    nn_modes: Any = "all",
    exact: bool = False,
    cvg_criterion: Literal["abs_rec_error", "rec_error"] = "abs_rec_error",
    monotonicity: Any = None,
    non_negative: Any = None,
    unimodality: Any = None,
    tol_outer: float | None = None,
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
        By default NumPy's global generator, as in TensorLy. The "svd" start depends on neither.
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
    svd : str or callable
        TensorLy's method for the "svd" start.
    nn_modes : "all", None or a set of modes
        The nonnegative modes. The others are signed.
    exact : bool
        Solve for each factor to convergence, and not by a few sweeps.
    cvg_criterion : "abs_rec_error" or "rec_error"
        They agree here, as the objective never rises.
    monotonicity, non_negative, unimodality : bool, or a list or dict by mode
        As in `constrained_parafac`, in place of `orders` and `nn_modes`: only the modes in `non_negative` are kept
        so. A mode may be there and in one of the others too.
    tol_outer : float, optional
        `constrained_parafac`'s name for `tol`.

    Returns
    -------
    CPTensor
        With `return_errors`, also the list of errors.

    Examples
    --------
    >>> nd.tensorly.nondecreasing_parafac(np.ones((3, 4, 2)), 1, {1: "increasing"}).shape
    (3, 4, 2)
    """
    if cvg_criterion not in ("abs_rec_error", "rec_error"):
        raise TypeError(f"cvg_criterion must be 'abs_rec_error' or 'rec_error', but got {checks.shown(cvg_criterion)}")
    if not callable(svd):
        checks.choice("svd", svd, tensorly.SVD_FUNS)
    data = read_data(_plain(tensor), _plain(mask))
    if isinstance(rank, float | str):
        rank = tensorly.cp_tensor.validate_cp_rank(data.cells.shape, rank)
    orders, signed = read_constraints(data.layout.names, orders, nn_modes, monotonicity, non_negative, unimodality)
    from_svd = isinstance(init, str) and checks.choice("init", init, ("svd", "random", "als")) == "svd"
    shared = Arguments(loss=loss, device=device, progress=False, seed=_seed(random_state, from_svd and restarts == 1))
    settings = {
        "signed": signed,
        "l1": _l1(sparsity_coefficients, len(data.cells.shape), signed),
        "restarts": restarts,
        "max_iter": n_iter_max,
        "tol": (tol if tol_outer is None else tol_outer) or 0,
        "solver": "hals" if exact and read_loss(loss).is_gaussian else "auto",
    }
    read_request(data, rank, orders, shared.updated(settings))  # every check comes before the start's work
    fixed_modes = () if fixed_modes is None else fixed_modes
    if isinstance(init, tensorly.cp_tensor.CPTensor):
        init = [_plain(part) for part in init]
    elif from_svd:
        drawn = _run(read_request(data, rank, orders, shared.updated({**_START_ONLY, "signed": signed, "seed": 0})))
        init = svd_start(data, drawn, svd, definite_seed(shared.seed))
    elif isinstance(init, str) and len(fixed_modes):
        init = _run(read_request(data, rank, orders, shared.updated({**_START_ONLY, "signed": signed, "init": init})))
    request = read_request(data, rank, orders, shared.updated({**settings, "init": init, "fixed_modes": fixed_modes}))

    error = _error_of_loss(data, shared) if return_errors or verbose or callback else float
    iterations = itertools.count(1)

    def asks_to_stop(fit: Factorization) -> bool:
        if verbose:
            print(f"iteration {next(iterations)}, error {error(fit.loss):.6g}")
        return callback is not None and callback(_to_cp(fit, normalize_factors), error(fit.loss))

    watch = (lambda progress: asks_to_stop(progress.fit)) if verbose or callback else None
    options = dataclasses.replace(request.options, callback=watch, sweeps=_EXACT_SWEEPS if exact else None)
    request, model = dataclasses.replace(request, options=options), request.model
    if normalize_factors and len(model.free_modes) > 1 and any(model.penalties[mode].l1 for mode in model.free_modes):
        unpenalised = {**settings, "init": init, "fixed_modes": fixed_modes, "l1": 0.0, "max_iter": min(n_iter_max, 5)}
        fit, losses = alternate(
            request, _run(read_request(data, rank, orders, shared.updated(unpenalised))), asks_to_stop
        )
    else:
        fit = _run(request)
        losses = fit.history.tolist()
    cp = _to_cp(fit, normalize_factors)
    return (cp, list(map(error, losses))) if return_errors else cp


def _run(request: Request) -> Factorization:
    return run_request(request, Factorization, warn_of_convergence=False)


def _seed(random_state: Any, is_deterministic: bool) -> int:
    if random_state is None and not is_deterministic:
        random_state = tensorly.check_random_state(None)
    seed = definite_seed(random_state)  # which also checks it
    return 0 if is_deterministic else seed


def _l1(coefficients: Any, modes: int, signed: list[int]) -> Any:
    """As in TensorLy, they do not apply to signed modes."""
    per_mode = [coefficients] * modes if coefficients is None or checks.is_real(coefficients) else coefficients
    if not isinstance(per_mode, list | tuple):
        return per_mode
    return [0.0 if mode in signed else each or 0.0 for mode, each in enumerate(per_mode)]


def _error_of_loss(data: Data, shared: Arguments) -> Callable[[float], float]:
    if not read_loss(shared.loss).is_gaussian:
        return float
    zero = (np.zeros(1), [np.ones((size, 1)) for size in data.cells.shape])
    of_zeros = _run(read_request(data, 1, None, shared.updated({**_START_ONLY, "init": zero}))).loss
    return lambda loss: math.sqrt(max(loss, 0.0) / of_zeros) if of_zeros else float(loss)


class CP_ND(DecompositionMixin):
    """`nondecreasing_parafac` as an estimator. `options` are that function's, without `return_errors`.

    Parameters
    ----------
    rank, orders, **options
        As in `nondecreasing_parafac`.

    Attributes
    ----------
    decomposition_ : CPTensor
    errors_ : list of float

    Examples
    --------
    >>> estimator = nd.tensorly.CP_ND(1, {1: "increasing"}, random_state=0).fit(np.ones((3, 4, 2)))
    >>> estimator.decomposition_.shape
    (3, 4, 2)
    """

    def __init__(self, rank: Any, orders: Orders = None, **options: Any) -> None:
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
    free = [mode for mode in range(len(fit.shape)) if mode not in fit.fixed_modes]
    for mode in free:
        cp.factors[mode] = cp.factors[mode] * cp.weights ** (1 / len(free))
    cp.weights = cp.weights**0 if free else cp.weights
    return cp
