"""What missing cells, other losses, sparse storage and the order constraint in a module add to the plain case."""

import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch

import ndtorch as nd

from .harness import Row, once, timed
from .problems import RISING, planted, sparse_counts


def _per_iteration(tensor: Any, rank: int, device: str, length: int = 20, **options: Any) -> float:
    """The difference between a long and a short fit."""
    fit = partial(nd.factorize, tensor, rank, RISING, seed=0, tol=0, device=device, **options)
    fit(max_iter=2)
    extras = (once(partial(fit, max_iter=2 + length))[0] - once(partial(fit, max_iter=2))[0] for _ in range(3))
    return statistics.median(extras) / length


def iterations(device: str) -> Iterator[Row]:
    complete = planted((100,) * 3, 10, rising=[1])
    holed = complete.copy()
    holed[3, 4, 5] = np.nan
    plain = _per_iteration(complete, 10, device, 60, solver="hals")
    for name, tensor, options in (
        ("one NaN", holed, {"solver": "hals", "length": 60}),
        ("Poisson", complete, {"loss": 1, "length": 5}),
        ("β = 1.5", complete, {"loss": 1.5, "length": 5}),
    ):
        seconds = _per_iteration(tensor, 10, device, **options)
        yield Row(f"An iteration at 100³, rank 10, {name}", seconds, "complete and Gaussian", plain)
    counts = sparse_counts((5000, 3000, 1000), 16, 2_050_000)
    yield Row("An iteration on 2 million nonzeros, rank 16", _per_iteration(counts, 16, device, 5))


def storage(device: str) -> Iterator[Row]:
    fit = partial(nd.factorize, rank=10, seed=0, max_iter=50, tol=0, device=device)
    for share in (0.02, 0.1, 0.5):
        matrix = scipy.sparse.random(2000, 1000, share, "csr", rng=0)
        fit(matrix)
        sparse, dense = (timed(partial(fit, each))[0] for each in (matrix, matrix.toarray()))
        yield Row(f"50 iterations on a sparse 2,000 × 1,000, {share:.0%} full", sparse, "the same, dense", dense)


class _CumulativeSoftplus(torch.nn.Module):
    """The usual way to keep a lattice monotone."""

    def __init__(self, shape: list[int], rank: int) -> None:
        super().__init__()
        self.raw = torch.nn.ParameterList(torch.randn(size, rank) for size in shape)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        terms = 1
        for position, raw in zip(x.unbind(-1), self.raw, strict=True):
            factor = torch.nn.functional.softplus(raw).cumsum(0)
            position = position.clamp(0, 1) * (len(raw) - 1)
            low = position.long().clamp_max(len(raw) - 2)
            terms = terms * torch.lerp(factor[low], factor[low + 1], (position - low)[:, None])
        return terms.sum(-1)


def _training_step(module: torch.nn.Module, x: torch.Tensor) -> Callable[[], None]:
    optimizer, targets = torch.optim.Adam(module.parameters(), 0.01), x.prod(-1)

    def steps() -> None:
        for _ in range(50):
            optimizer.zero_grad()
            (module(x) - targets).square().mean().backward()
            optimizer.step()

    steps()
    return steps


def models(device: str) -> Iterator[Row]:
    shape, x = [10, 10, 10], torch.rand(256, 3, device=device)
    modules = nd.nn.Lattice(nd.nn.NDTensor(shape, 4, ["increasing"] * 3)), _CumulativeSoftplus(shape, 4)
    ours, theirs = (timed(_training_step(module.to(device), x))[0] / 50 for module in modules)
    yield Row("A training step of a `Lattice`, 10³, rank 4, batch 256", ours, "a cumulative softplus", theirs)

    data = nd.datasets.load_mental_health()
    draw = partial(nd.bootstrap, data.tensor, nd.factorize(data.tensor, 2, data.orders, seed=0), seed=0, device=device)
    draw()
    yield Row("200 bootstrap draws on the mental-health table", timed(draw)[0])
