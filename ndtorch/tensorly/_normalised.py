"""TensorLy's sparsity under `normalize_factors`, which is no fixed objective.

Each mode in turn is solved with its penalty, while the others have unit norm and the weights stay as they are. Under
one objective the scale would escape into a mode without a penalty, and nothing would become sparse.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._api.factorization import Factorization
from .._api.fitting import run_request
from .._base.arrays import to_numpy
from .._inputs.factors import CP
from .._inputs.request import Request


def alternate(
    request: Request, start: Factorization, asks_to_stop: Callable[[Factorization], bool]
) -> tuple[Factorization, list[float]]:
    """The last fit, and the loss after each round."""
    model, fit, losses = request.model, start, list[float]()
    modes = range(len(model.orders))
    options = dataclasses.replace(request.options, restarts=1, max_iter=2, tol=0.0, callback=None)
    for _ in range(request.options.max_iter):
        before = fit.loss
        for mode in model.free_modes:
            unit = fit.rescale(1)
            factors = [to_numpy(factor).astype(np.float64) for factor in unit.factors]
            factors[mode - 1] *= to_numpy(unit.weights)  # held, like all but `mode`
            others = tuple(other for other in modes if other != mode)
            one_mode = dataclasses.replace(
                model, fixed_modes=others, start=CP(np.ones(model.rank), factors), start_method="random"
            )
            fit = run_request(Request(request.data, one_mode, options), Factorization, warn_of_model=False)
        losses.append(fit.loss)
        tol = request.options.tol
        if asks_to_stop(fit) or (tol and abs(before - fit.loss) <= tol * abs(fit.loss)):
            break
    return fit, losses
