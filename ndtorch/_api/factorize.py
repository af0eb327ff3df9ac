"""`factorize`: the public entry point."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

from .._backends import BackendName
from .._base.types import PathLike
from .._inputs.arguments import Arguments, Device, DType, Init, LossArgument, Mode, Orders, PerMode, Seed
from .._inputs.data import UNSPECIFIED, Absent, read_data
from .._inputs.model import read_model
from .._inputs.options import read_options
from .._inputs.request import Request
from .._solvers.choice import SolverName
from .factorization import Factorization
from .fitting import Progress, run_request


def factorize(
    tensor: Any,
    rank: int,
    orders: Orders = None,
    *,
    loss: LossArgument = "gaussian",
    mask: Any = None,
    cell_weights: Any = None,
    solver: SolverName = "auto",
    restarts: int = 8,
    init: Init = "auto",
    fixed_modes: Iterable[Mode] = (),
    signed: Iterable[Mode] = (),
    known: Mapping[Any, Any] | None = None,
    pooled: Mode | None = None,
    covariates: Any = None,
    l1: PerMode = 0.0,
    l2: PerMode = 0.0,
    max_iter: int = 1000,
    tol: float = 1e-7,
    seed: Seed = None,
    device: Device = None,
    dtype: DType = None,
    backend: BackendName = "auto",
    memory_limit: float | None = None,
    checkpoint: PathLike | None = None,
    callback: Callable[[Progress[Factorization]], object] | None = None,
    progress: bool | Literal["auto"] = "auto",
    absent: Absent = UNSPECIFIED,
) -> Factorization:
    """Fit a CP decomposition whose factor columns are nonnegative and monotone along each mode's order.

    Parameters
    ----------
    tensor : tensor of order 1 or more
        A torch tensor (dense or sparse), a NumPy array, memory map or masked array, nested lists, an array of
        SciPy, pydata/sparse or pyttb, a pandas, polars, Arrow, xarray or AnnData object, or a table from
        `from_frame`. An array of h5py, zarr, netCDF4 or dask is read piece by piece. Torch in gives torch out, on the
        same device; anything else gives NumPy out. NaN marks a missing cell.
    rank : int
    orders : sequence with one order per mode, or dict by mode index or name
        An order is None (nonnegative only), "increasing", "decreasing", "unimodal", "convex", "concave", a `Curve` or
        a `Poset`.
    loss : str, float, loss or callable
        "gaussian", "poisson", "exponential", "multinomial", "binomial", "negative-binomial", a loss from
        `ndtorch.losses`, a real beta, or an elementwise function `(data, model)` that autograd can differentiate.
    mask : array, optional
        True or 1 where a cell is observed.
    cell_weights : array, optional
        Nonnegative; broadcasts against `tensor`.
    solver : "auto", "gn", "hals", "pg", "mu" or "active-set"
        "auto" is right for nearly all problems. The result's `solver` says which ran.
    restarts : int
        Independent starts, which run side by side. The best is returned, and the others are in its `restarts`.
    init : "auto", "random", "als" or (weights, factors)
        A pair is the first restart, projected if need be; any further restarts are random. Labelled
        factors, here and in `known`, are matched by label.
    fixed_modes : sequence of modes
        Factors of `init` that are held as they are.
    signed : sequence of modes
        Their columns may be negative, and still follow their order. For losses that allow a negative model.
    known : dict of (size, k) arrays by mode
        The mode's first k columns, which are held as they are. Their weights and all the rest are learned.
    pooled : mode, optional
        An unordered mode of subjects or samples. Its rows are draws from one Gaussian distribution, which is learned
        with the noise, so that rows with few cells borrow strength from the others. For the Gaussian loss.
    covariates : DataFrame, Series, dict of columns or array, optional
        What is known about each pooled row, such as sex or treatment. A row's prior mean is then a linear function of
        it. Rows are matched by label, in the index or in a column with the mode's name. Text and categorical columns
        become indicators.
    l1, l2 : float, or a sequence or dict by mode
        Add `l1 * sum(A) + l2 / 2 * sum(A**2)` for each free factor A, with the weights absorbed in the factors.
    max_iter : int
    tol : float
        A restart ends when several iterations running each change its objective by less than this share.
        With 0, exactly `max_iter` iterations run.
    seed : int or generator, optional
        No global generator is read or changed.
    device, dtype : optional
        Where and in which precision to compute. By default, those of `tensor`; integers are fitted in float64
        and half precision in float32.
    backend : "auto", "native", "triton" or "torch"
    memory_limit : int, optional
        Bytes of workspace. By default, most of the device's free memory.
    checkpoint : path, optional
        A file to save the run to as it goes, and to resume from if it exists.
    callback : callable, optional
        Called with a `Progress` after each iteration. Returning True ends the fit.
    progress : bool or "auto"
        A tqdm bar. "auto" shows it on a terminal or in a notebook, after two seconds.
    absent : "zero" or "missing"
        What the cells are that a sparse tensor or long table does not list. Unless it is given, they are zeros in a
        sparse tensor, and missing in a long table.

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
    ModelWarning
        If the data do not determine the model.

    Notes
    -----
    It minimises the sum over observed cells of `weight * d(data, model)`, where d is the loss, and the model is
    `sum_r weights[r] * outer(factors[0][:, r], factors[1][:, r], ...)`.

    References
    ----------
    McCormack (2025), The Nondecreasing Rank, arXiv:2509.00265.

    Examples
    --------
    >>> table = np.outer([1.0, 2, 3], [1, 2, 2, 5])  # 3 samples at 4 doses
    >>> fit = nd.factorize(table, 1, [None, "increasing"], seed=0)
    >>> fit.rescale({1: 5}, p=np.inf).factors[1].ravel().round(3)
    array([1., 2., 2., 5.])
    """
    arguments = Arguments(
        loss=loss,
        mask=mask,
        cell_weights=cell_weights,
        solver=solver,
        restarts=restarts,
        init=init,
        fixed_modes=fixed_modes,
        signed=signed,
        known=known,
        pooled=pooled,
        covariates=covariates,
        l1=l1,
        l2=l2,
        max_iter=max_iter,
        tol=tol,
        seed=seed,
        device=device,
        dtype=dtype,
        backend=backend,
        memory_limit=memory_limit,
        checkpoint=checkpoint,
        callback=callback,
        progress=progress,
        absent=absent,
    )
    data = read_data(tensor, mask, cell_weights, absent, memory_limit)
    model = read_model(data.layout, rank, orders, arguments)
    options = read_options(data, model, arguments)
    return run_request(Request(data, model, options), Factorization)
