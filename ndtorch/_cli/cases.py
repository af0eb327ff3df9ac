"""What `check` runs: small projections and fits that between them reach every kernel, and large fits to time."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._api.factorize import factorize
from .._api.project import project
from .._operands.cp import cp_to_tensor
from .._orders.poset import Poset


class Case(NamedTuple):
    name: str
    data: Tensor
    run: Callable[..., Tensor]  # of the data, on any device, and a `backend`
    tolerance: float | None = None  # for a result that differs by more than rounding


_SAME_OPTIMUM = 1e-3  # as a share of the loss
_WITH_A_TF32_HESSIAN = 2e-2  # as a share of the greatest cell, after a few steps


def _orders() -> dict[str, Any]:
    """On 36 elements."""
    tree = Poset(36, [((child - 1) // 3, child) for child in range(1, 36)])
    return {"chain": "increasing", "unimodal": "unimodal", "tree": tree, "grid": Poset.chain(6) * Poset.chain(6)}


def _project(data: Tensor, backend: Any, **options: Any) -> Tensor:
    """The projection, above its gradient."""
    x = data.clone().requires_grad_()
    fitted = project(x, backend=backend, **options)
    return torch.stack([fitted.detach(), torch.autograd.grad(fitted.square().sum(), x)[0]])


def _fit(data: Tensor, backend: Any, sparse: bool = False, **options: Any) -> Tensor:
    """A few iterations. A named solver takes the same steps everywhere, which "auto" does not."""
    solver = "pg" if "loss" in options else "hals"
    settings: dict[str, Any] = {"solver": solver, "restarts": 2, "max_iter": 4} | options
    fit = factorize(data.to_sparse() if sparse else data, backend=backend, seed=0, tol=0, progress=False, **settings)
    return fit.to_tensor()


def _converged(data: Tensor, backend: Any, sparse: bool = False, **options: Any) -> Tensor:
    """The loss of a default call."""
    fit = factorize(data.to_sparse() if sparse else data, backend=backend, seed=0, progress=False, **options)
    return torch.tensor(fit.loss, device="cpu")


def _counts(generator: np.random.Generator, shape: tuple[int, ...], rank: int, mean: float) -> Tensor:
    """Mode 1 rises."""
    factors = [generator.gamma(0.5, size=(size, rank)) for size in shape]
    factors[1] = (factors[1] ** 3).cumsum(0) / (factors[1] ** 3).sum(0)
    model = cp_to_tensor(np.ones(rank), factors)
    return torch.from_numpy(generator.poisson(model * (mean / model.mean()))).double()


def large_cases() -> Iterator[Case]:
    """Default calls on float64 data, as most users make them."""
    generator, fit = np.random.default_rng(0), partial(_converged, rank=8, orders={1: "increasing"})
    cube, table = _counts(generator, (200, 200, 200), 8, 20), _counts(generator, (1000, 100, 20), 8, 20)
    yield Case("200 x 200 x 200", cube, fit, _SAME_OPTIMUM)
    yield Case("1,000 x 100 x 20, 128 restarts", table, partial(fit, restarts=128), _SAME_OPTIMUM)
    yield Case("1,000 x 100 x 20, Poisson", table, partial(fit, loss="poisson"), _SAME_OPTIMUM)
    events = _counts(generator, (2000, 100, 100), 8, 0.05)
    yield Case("2,000 x 100 x 100, sparse Poisson", events, partial(fit, sparse=True, loss="poisson"), _SAME_OPTIMUM)


def cases(dtype: torch.dtype) -> Iterator[Case]:
    generator = np.random.default_rng(0)

    def tensor(array: Any) -> Tensor:
        return torch.from_numpy(array).to(dtype)

    rows = tensor(generator.normal(size=(300, 36)) + np.linspace(0, 3, 36))
    for name, order in _orders().items():
        yield Case(f"project, {name}", rows, partial(_project, order=order))
        if isinstance(order, Poset):
            yield Case(f"project, {name}, Dykstra", rows[:4], partial(_project, order=order, method="dykstra"))
    yield Case("project, small poset", rows[:, :5], partial(_project, order=Poset.umbrella(5, 2)))
    yield Case("project, long chain", rows.reshape(1, -1), _project)

    def counts(*shape: int) -> Tensor:
        factors = [np.sort(generator.random((size, 2)), 0) for size in shape]
        return tensor(generator.poisson(30 * cp_to_tensor(np.ones(2), factors)))

    small, large = counts(8, 36, 5), counts(12, 36, 60)
    holes, gap = small.masked_fill(small == 3, torch.nan), large.clone()
    gap[0, 0, 0] = torch.nan
    rounded = _WITH_A_TF32_HESSIAN if dtype == torch.float32 else None
    fit = partial(_fit, rank=2, orders={1: "increasing"})
    for name, order in _orders().items():
        yield Case(f"fit, {name}", small, partial(fit, orders={1: order}))
    yield Case("fit, many restarts", large, partial(fit, restarts=240))
    yield Case("fit, streamed", large, partial(fit, memory_limit=1 << 18))
    default, planted = (
        partial(_converged, rank=3, orders={1: "increasing"}),
        _counts(generator, (40, 36, 12), 3, 20).to(dtype),
    )
    yield Case("default call", planted, default, _SAME_OPTIMUM)
    yield Case("default call, many restarts", planted, partial(default, restarts=400), _SAME_OPTIMUM)
    yield Case("default call, Poisson", planted, partial(default, loss="poisson"), _SAME_OPTIMUM)
    yield Case("fit, Poisson, rank 20", small, partial(fit, rank=20, loss="poisson", max_iter=1), rounded)
    yield Case("fit, signed", small - 5, partial(fit, signed=[0]))
    yield Case("fit, missing cells", holes, fit)
    yield Case("fit, missing cells, multiplicative", holes, partial(fit, solver="mu"))
    yield Case("fit, one missing cell", gap, fit)
    yield Case("fit, Poisson", small, partial(fit, loss="poisson"), rounded)
    yield Case("fit, beta 1.5, multiplicative", small, partial(fit, loss=1.5, solver="mu"))
    yield Case("fit, sparse", small, partial(fit, sparse=True))
    yield Case("fit, sparse, many cells", large, partial(fit, sparse=True, memory_limit=1 << 24, absent="missing"))
    yield Case("fit, sparse Poisson", small, partial(fit, sparse=True, loss="poisson"), rounded)
    yield Case("fit, stored cells", small, partial(fit, sparse=True, absent="missing"))
