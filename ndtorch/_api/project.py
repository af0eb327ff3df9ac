"""`project`: its containers, labels and argument checks."""

from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .._backends import BACKENDS, BackendName
from .._base import checks
from .._base.arrays import real_array, to_torch, working_dtype
from .._inputs import labelled, sparse
from .._inputs.axes import Axis
from .._inputs.data import dense_array
from .._inputs.orders import resolve_leniently
from .._orders.constraints import Order, ResolvedOrder, check_order
from .._orders.curve import CURVATURES, Curve
from .._orders.poset import Poset
from .._projection import MAX_ROUNDS, Method, along_order, differentiable_projection


def project(
    x: Any,
    order: Order = "increasing",
    dim: int = -1,
    *,
    weights: Any = None,
    nonnegative: bool = True,
    method: Literal["auto", "exact", "dykstra"] = "auto",
    backend: BackendName = "auto",
    max_rounds: int = MAX_ROUNDS,
) -> Any:
    """Project every fibre of `x` along `dim` onto an order cone: weighted isotonic regression.

    The result satisfies every edge and trend exactly, and is differentiable in `x` and `weights`. A fibre that holds
    NaN or infinity comes back as NaN.

    Parameters
    ----------
    x : tensor or array
        Torch in gives torch out; anything else gives NumPy out. Integers are projected in float64. The labels of
        a pandas or xarray object count as in `factorize`, and the result keeps the sequence of `x`.
    order : None, "increasing", "decreasing", "unimodal", "convex", "concave", Curve or Poset
    dim : int
    weights : tensor or array, optional
        Nonnegative. A vector as long as the fibres runs along `dim`; anything else broadcasts against `x`.
    nonnegative : bool
        Whether the result must also be at least zero.
    method : "auto", "exact" or "dykstra"
        "auto" is exact, except for many fibres of a general poset on a GPU.
    backend : "auto", "native", "triton" or "torch"
    max_rounds : int
        Limit of Dykstra's method. Reaching it gives a `ConvergenceWarning`.

    Returns
    -------
    tensor or array
        Of the shape of `x`.

    References
    ----------
    Robertson, Wright and Dykstra (1988), Order Restricted Statistical Inference.

    Examples
    --------
    >>> nd.project([1, 3, 2, 4], "increasing")
    array([1. , 2.5, 2.5, 4. ])
    """
    check_order("order", order)
    checks.choice("method", method, ("auto", "exact", "dykstra"))
    checks.choice("backend", backend, BACKENDS)
    max_rounds = checks.integer("max_rounds", max_rounds, 1)
    if method == "dykstra" and order == "unimodal":
        raise ValueError("method='dykstra' needs a convex cone, which 'unimodal' is not; use method='exact'")
    if method == "dykstra" and (isinstance(order, Curve) or order in CURVATURES):
        raise ValueError("method='dykstra' is for posets, and not for curves; use method='exact'")
    given = _read_dense("x", x)
    if not checks.is_integer(dim):
        raise TypeError(f"dim must be an integer, but got {checks.shown(dim)}")
    if not -given.ndim <= dim < given.ndim:
        raise ValueError(f"dim is {dim}, but x has {given.ndim} dimensions")
    resolved: ResolvedOrder = order
    if not (isinstance(x, Tensor) and (weights is None or isinstance(weights, Tensor))):
        resolved, weights = _by_label(x, order, dim % given.ndim, weights, given.shape)
    if isinstance(resolved, Poset) and resolved._size != given.shape[dim]:
        raise ValueError(f"order has {resolved._size} elements, but dimension {dim} of x has {given.shape[dim]}")

    values = given.to(working_dtype(given))
    if weights is not None:
        weights = _spread_weights(_read_dense("weights", weights), values, dim).movedim(dim, -1)
    how = Method(bool(nonnegative), method, backend, max_rounds)
    fitted = along_order(differentiable_projection, values.movedim(dim, -1), weights, resolved, how)
    fitted = fitted.movedim(-1, dim).to(given.dtype if given.is_floating_point() else values.dtype)
    return fitted if isinstance(x, Tensor) else fitted.detach().numpy()


def _read_dense(name: str, value: Any) -> Tensor:
    if isinstance(value, Tensor):
        if not torch.compiler.is_compiling() and value.layout != torch.strided:  # a traced backward may not ask
            raise TypeError(f"{name} must be dense, but has layout {value.layout}")
        return to_torch(real_array(name, value))
    if name == "x" and isinstance(value, np.ma.MaskedArray):
        raise TypeError("x may not be a masked array; fill it, and give its hidden cells a weight of zero")
    if sparse.is_sparse(value):
        raise TypeError(f"{name} must be dense, but is a {type(value).__name__}")
    return to_torch(dense_array(name, value, fill=np.nan if name == "x" else 0))


def _by_label(x: Any, order: Order, dim: int, weights: Any, shape: tuple[int, ...]) -> tuple[ResolvedOrder, Any]:
    """The order on the positions of `x`, and weights in their sequence."""
    axes = labelled.axes_of(x) if labelled.is_labelled(x) else [Axis() for _ in shape]
    resolved = resolve_leniently("order", order, dim, shape[dim], axes[dim]) if axes[dim].labels else order
    if axes[dim].labels is None and isinstance(order, Poset):
        axes[dim] = Axis(axes[dim].name, order._labels)
    return resolved, labelled.aligned("weights", weights, axes, along=dim)


def _spread_weights(weights: Tensor, values: Tensor, dim: int) -> Tensor:
    if weights.ndim == 1 and len(weights) == values.shape[dim]:
        weights = weights.reshape([-1] + [1] * (values.ndim - 1 - dim % values.ndim))
    trailing = zip(weights.shape[::-1], values.shape[::-1], strict=False)
    if weights.ndim > values.ndim or any(own != 1 and own != wanted for own, wanted in trailing):
        raise ValueError(f"weights has shape {tuple(weights.shape)}, which does not broadcast to {tuple(values.shape)}")
    return weights.to(values.device, values.dtype).expand(values.shape)
