"""What `print(fit)` shows."""

import numpy as np

from .._base.arrays import to_numpy
from .._orders.constraints import constraint_of
from .restarts import Description, Restarts


def summary(restarts: Restarts, index: int) -> str:
    description, weights = restarts.description, to_numpy(restarts.weights[index])
    shape = " x ".join(str(factor.shape[1]) for factor in restarts.factors)
    loss = getattr(description.loss, "__name__", description.loss)
    loss = f"beta = {loss:g}" if isinstance(loss, float) else loss
    ending = "converged" if restarts.converged[index] else "not converged"
    solver = f" of {description.solver}" if description.solver else ""
    close = np.isclose(restarts.loss, restarts.loss[0], 1e-3, 0).sum()
    lines = [
        f"Factorization of a {shape} tensor at rank {len(weights)}",
        f"  loss      {restarts.loss[index]:.6g} ({loss}), {ending} after {restarts.n_iter[index]} iterations{solver}",
    ]
    if restarts.relative_error is not None and restarts.explained is not None:
        error, explained = restarts.relative_error[index], restarts.explained[index]
        lines.append(f"  quality   relative error {error:.4g}, explained {explained:.2%}")
    lines.append(f"  restarts  {len(restarts)}, of which {close} within 0.1% of the best")
    lines.append(f"  weights   {np.array2string(weights, precision=4, threshold=12)}")
    if description.components:
        lines.append(f"  names     {', '.join(map(str, description.components))}")
    for mode, name in enumerate(description.mode_names):
        lines.append(f"  mode {mode}    {'' if name is None else f'{name}: '}{_constraints(description, mode)}")
    return "\n".join(lines)


def _constraints(description: Description, mode: int) -> str:
    order, signed = description.orders[mode], mode in description.signed_modes
    parts = ["signed"] if signed else []
    parts += filter(None, [constraint_of(order)._summary()])
    parts = parts or ["nonnegative"]
    if mode in description.fixed_modes:
        parts.append("fixed")
    if mode == description.pooled:
        names = ", ".join(str(kind.name) for kind in description.covariates.kinds) if description.covariates else ""
        parts.append(f"pooled, with the covariates {names}" if names else "pooled")
    if description.known and description.known[mode]:
        parts.append(f"{description.known[mode]} known")
    return ", ".join(parts)
