"""What missing cells, other losses, sparse storage and the order constraint in a module add to the plain case."""

import dataclasses
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas
import scipy.sparse
import torch

import ndtorch as nd

from . import problems
from .harness import Row, once, timed
from .problems import RISING, planted, sparse_counts


def _per_iteration(tensor: Any, rank: int, device: str, length: int = 20, **options: Any) -> float:
    """The difference between a long and a short fit."""
    fit = partial(nd.factorize, tensor, rank, **{"orders": RISING, "seed": 0, "tol": 0, "device": device, **options})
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
        ("Poisson", complete, {"loss": 1, "solver": "pg", "length": 5}),
        ("β = 1.5", complete, {"loss": 1.5, "solver": "pg", "length": 5}),
    ):
        seconds = _per_iteration(tensor, 10, device, **options)
        yield Row(f"An iteration at 100³, rank 10, {name}", seconds, "complete and Gaussian", plain)
    counts = sparse_counts((5000, 3000, 1000), 16, 2_050_000)
    yield Row("An iteration on 2 million nonzeros, rank 16", _per_iteration(counts, 16, device, 5))


def ranks(device: str) -> Iterator[Row]:
    """The default solver's first 40 iterations from one start, which are its costliest."""
    cube = problems.Problem("Planted, Poisson", problems.planted_counts((100,) * 3, 40), 10, RISING, "poisson")
    for problem in [cube] + ([problems.pbmc_poisson(), problems.pbmc()] if problems.has_real_data() else []):
        higher = [dataclasses.replace(problem, rank=rank) for rank in (25, 50, 100)]
        lowest, *others = (
            once(partial(each.fit, device, restarts=1, max_iter=40, seed=0))[0] for each in (problem, *higher)
        )
        for each, seconds in zip(higher, others, strict=True):
            yield Row(f"40 iterations: {each.title}", seconds, f"rank {problem.rank}", lowest)


def likelihoods(device: str) -> Iterator[Row]:
    counts = problems.planted_counts((60,) * 3, 8)
    measure = partial(_per_iteration, rank=8, device=device, solver="pg")
    poisson = measure(counts, loss="poisson")
    for name, tensor, options in (
        ("binomial", counts / counts.max(), {"loss": "binomial"}),
        ("binomial on the logit", counts / counts.max(), {"loss": nd.losses.Binomial("logit"), "signed": [0]}),
        ("Poisson on the logarithm", counts, {"loss": nd.losses.Poisson("log"), "signed": [0]}),
        ("negative binomial", counts, {"loss": nd.losses.NegativeBinomial(0.1)}),
        ("Huber", counts, {"loss": nd.losses.Huber(2)}),
    ):
        yield Row(f"An iteration at 60³, rank 8, {name}", measure(tensor, **options), "Poisson", poisson)


def _visits(subjects: int, times: int) -> nd.LongTable:
    rng = np.random.default_rng(0)
    time = (rng.integers(0, times // 5, (subjects, 5)) + times // 5 * np.arange(5)) / times
    value = (rng.gamma(8, 1 / 8, (4, subjects, 1)) * time ** np.array([0, 0.4, 1, 4])[:, None, None]).sum(0)
    columns = {"subject": np.arange(subjects).repeat(5), "time": time.ravel(), "value": rng.normal(value, 0.05).ravel()}
    return nd.from_frame(pandas.DataFrame(columns), ["subject", "time"], "value")


def pooling(device: str) -> Iterator[Row]:
    visits, curve = _visits(100_000, 10_000), {1: nd.Curve("increasing", df=10)}
    cases = [problems.Problem("10⁵ subjects with 5 visits", visits, 4, curve, options={"restarts": 1})]
    for problem in cases + ([problems.soybean(), problems.ccle()] if problems.has_real_data() else []):
        options = {"orders": problem.orders, "length": 30, **problem.options}
        pooled, plain = (
            _per_iteration(problem.tensor, problem.rank, device, **options, **each)
            for each in ({"pooled": 0}, {"solver": "hals"})
        )
        yield Row(f"An iteration, pooled: {problem.title}", pooled, "not pooled", plain)
    seconds, fit = once(partial(cases[0].fit, device, pooled=0, seed=0))
    yield Row(
        f"A whole pooled fit: {cases[0].title}", seconds, note=f"converged: {fit.converged}, in {fit.n_iter} iterations"
    )


def equivalents(device: str) -> Iterator[Row]:
    for problem in (problems.growth(), problems.covid()) if problems.has_real_data() else ():
        search = partial(nd.equivalents, problem.fit(device, seed=0), seed=0)
        note = "unique" if search().unique else "not unique"
        yield Row(f"`equivalents`: {problem.title}", timed(search)[0], note=note)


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

    x = torch.rand(512, 20, device=device)
    modules = [nd.nn.Lattice.from_data(x, x.sum(-1), ["increasing"] * 20) for _ in range(2)]
    modules[1]._rising = lambda rows: torch.nn.functional.softplus(rows).cumsum(-1) / rows.shape[-1]
    ours, theirs = (timed(_training_step(module, x))[0] / 50 for module in modules)
    yield Row("A training step of `Lattice.from_data`, 20 features, batch 512", ours, "the same, by softplus", theirs)

    data = nd.datasets.load_mental_health()
    draw = partial(nd.bootstrap, data.tensor, nd.factorize(data.tensor, 2, data.orders, seed=0), seed=0, device=device)
    draw()
    yield Row("200 bootstrap draws on the mental-health table", timed(draw)[0])
