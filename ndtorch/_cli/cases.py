"""Small projections and fits that between them reach every kernel. `check` runs them."""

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
    settings: dict[str, Any] = {"restarts": 2, "seed": 0, "max_iter": 4, "tol": 0, "progress": False} | options
    return factorize(data.to_sparse() if sparse else data, backend=backend, **settings).to_tensor()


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
    fit = partial(_fit, rank=2, orders={1: "increasing"})
    for name, order in _orders().items():
        yield Case(f"fit, {name}", small, partial(fit, orders={1: order}))
    yield Case("fit, many restarts", large, partial(fit, restarts=240))
    yield Case("fit, streamed", large, partial(fit, memory_limit=1 << 18))
    yield Case("fit, Gauss-Newton", large, partial(fit, solver="gn", max_iter=8))
    yield Case("fit, signed", small - 5, partial(fit, signed=[0]))
    yield Case("fit, missing cells", holes, fit)
    yield Case("fit, missing cells, multiplicative", holes, partial(fit, solver="mu"))
    yield Case("fit, one missing cell", gap, fit)
    yield Case("fit, Poisson", small, partial(fit, loss="poisson"))
    yield Case("fit, beta 1.5, multiplicative", small, partial(fit, loss=1.5, solver="mu"))
    yield Case("fit, sparse", small, partial(fit, sparse=True))
    yield Case("fit, sparse, many cells", large, partial(fit, sparse=True, memory_limit=1 << 24, absent="missing"))
    yield Case("fit, sparse Poisson", small, partial(fit, sparse=True, loss="poisson"))
    yield Case("fit, stored cells", small, partial(fit, sparse=True, absent="missing"))
