"""`factorize`: the public entry point."""

from collections.abc import Callable, Iterable
from typing import Any

from ._base import checks
from ._base.types import PathLike
from ._factorization import Factorization
from ._fitting import Progress, fit
from ._team import Team


def factorize(
    tensor: Any,
    rank: int,
    orders: Any = None,
    *,
    loss: Any = "gaussian",
    mask: Any = None,
    cell_weights: Any = None,
    solver: str = "auto",
    restarts: int = 8,
    init: Any = "auto",
    fixed_modes: Iterable[int | str] = (),
    l1: Any = 0.0,
    l2: Any = 0.0,
    max_iter: int = 1000,
    tol: float = 1e-7,
    seed: Any = None,
    device: Any = None,
    dtype: Any = None,
    backend: str = "auto",
    memory_limit: int | None = None,
    checkpoint: PathLike | None = None,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool | str = "auto",
    absent: str = "zero",
) -> Factorization:
    """Fit a CP decomposition whose factor columns are nonnegative and monotone along each mode's order.

    Parameters
    ----------
    tensor : tensor of order 1 or more
        A torch tensor (dense or sparse), a NumPy array, memory map or masked array, a SciPy sparse array,
        nested lists, or a pandas or xarray object. Torch in gives torch out, on the same device; anything
        else gives NumPy out. NaN marks a missing cell.
    rank : int
    orders : sequence with one order per mode, or dict by mode index or name
        An order is None (nonnegative only), "increasing", "decreasing", "unimodal" or a `Poset`.
    loss : str, float or callable
        "gaussian", "poisson", "exponential", "multinomial", a real beta, or an elementwise function
        `(data, model)` that autograd can differentiate.
    mask : array, optional
        True or 1 where a cell is observed.
    cell_weights : array, optional
        Nonnegative; broadcasts against `tensor`.
    solver : "auto", "hals", "pg" or "mu"
        "auto" is "hals" for the Gaussian loss and "pg" for the others.
    restarts : int
        Starts, all advanced as one batch. The best is returned, and the others are in its `restarts`.
    init : "auto", "random", "als" or (weights, factors)
        A pair is the first restart, projected if need be; any further restarts are random.
    fixed_modes : sequence of modes
        Factors of `init` that are held as they are.
    l1, l2 : float, or a sequence or dict by mode
        Add `l1 * sum(A) + l2 / 2 * sum(A**2)` for each free factor A, with the weights absorbed in the factors.
    max_iter : int
    tol : float
        A restart ends when five iterations running each change its objective by less than this share. With 0,
        exactly `max_iter` iterations run.
    seed : int or generator, optional
        No global generator is read or changed.
    device, dtype : optional
        Where and in which precision to compute. By default, those of `tensor`; integers are fitted in float64
        and half precision in float32.
    backend : "auto", "numba", "triton" or "torch"
    memory_limit : int, optional
        Bytes of workspace. By default, most of the device's free memory.
    checkpoint : path, optional
        A file to save the run to as it goes, and to resume from if it exists.
    callback : callable, optional
        Called with a `Progress` after each iteration. Returning True ends the fit.
    progress : bool or "auto"
        A tqdm bar. "auto" shows it on a terminal or in a notebook, after two seconds.
    absent : "zero" or "missing"
        What the cells that a sparse tensor does not list are.

    Returns
    -------
    Factorization

    Raises
    ------
    Interrupted
        On Ctrl-C. It is a `KeyboardInterrupt` whose `fit` holds the work so far.

    Warns
    -----
    ConvergenceWarning
        If the best restart reached `max_iter` with `tol > 0`.
    """
    return fit(Team(), dict(locals()))


def with_defaults(tensor: Any, rank: Any, orders: Any, options: dict[str, Any]) -> dict[str, Any]:
    """All the arguments of `factorize`, for the fronts that pass theirs on."""
    defaults = factorize.__kwdefaults__ or {}
    if unknown := options.keys() - defaults.keys():
        raise TypeError(f"factorize has no argument {checks.listing(sorted(unknown))}")
    return {"tensor": tensor, "rank": rank, "orders": orders, **defaults, **options}


def factorize_quietly(tensor: Any, rank: Any, orders: Any = None, **options: Any) -> Factorization:
    """`factorize` without its `ConvergenceWarning`."""
    return fit(Team(), with_defaults(tensor, rank, orders, options), warn=False)
