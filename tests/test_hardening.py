"""Awkward fits, threads, worker processes and memory."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import ndtorch as nd

from . import oracles
from .processes import script
from .solvers.problems import RISING, N, assert_feasible, assert_identical

GRID = nd.Poset.chain(5) * nd.Poset.chain(8)


@pytest.mark.parametrize(("seed", "dtype"), [(seed, ["f8", "f4"][seed % 2]) for seed in range(40)])
@pytest.mark.filterwarnings("ignore::ndtorch.ConvergenceWarning")
@pytest.mark.quick_cases(10)
def test_awkward_fits(seed, dtype):
    """Random orders, with ties, near-constant data and extreme scales."""
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 7, rng.integers(1, 5)).tolist()
    orders = [[None, "decreasing", "unimodal", oracles.random_poset(rng, size)][rng.integers(4)] for size in shape]
    kinds = rng.integers(1, 3, shape), 1 + 1e-6 * rng.random(shape), np.exp(2 * rng.normal(size=shape))
    data = (kinds[seed % 3] * 10.0 ** (rng.integers(-3, 4) * (20 if dtype == "f8" else 8))).astype(dtype)
    solver, beta = [("hals", 2), ("pg", 0), ("pg", 1), ("mu", 0.5), ("pg", 3)][seed % 5]
    weights = rng.integers(0, 3, shape) + (np.arange(data.size).reshape(shape) == 0) if seed % 4 > 1 else 1
    options = {"solver": solver, "loss": beta, "cell_weights": weights, "restarts": 3, "max_iter": 60, "seed": seed}
    fit = nd.factorize(data, int(rng.integers(1, 5)), orders, **options)
    assert_feasible(fit, orders)
    unit = (data.astype(float) ** beta).sum()
    assert fit.loss == pytest.approx(oracles.loss(data, fit, beta, weights).item(), rel=1e-6, abs=1e-13 * unit)
    constant = [np.average(data, weights=weights + 0 * data.astype(float))], [np.ones((size, 1)) for size in shape]
    assert (
        fit.loss <= oracles.loss(data, (np.array(constant[0]), constant[1]), beta, weights) * (1 + 1e-4) + 1e-6 * unit
    )


def test_calls_from_several_threads(two_threads):
    rows = np.random.default_rng(0).normal(size=(400, 40))

    def work(seed):
        return nd.project(rows + seed, GRID), nd.factorize(N, 2, RISING, restarts=64, seed=seed, max_iter=10, tol=0)

    with ThreadPoolExecutor(4) as pool:
        for seed, (projected, fit) in enumerate(pool.map(work, range(8))):
            alone = work(seed)
            assert np.array_equal(projected, alone[0])
            assert_identical(fit, alone[1])


def collate(rows):
    return nd.project(torch.stack(rows), GRID), nd.factorize(N, 1, RISING, seed=0).loss


@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:This process")
@pytest.mark.parametrize("start", ["fork", "spawn"])
@pytest.mark.quick_cases(1)
def test_data_loader_workers(two_threads, start):
    rows = torch.randn(800, 40, generator=torch.Generator().manual_seed(0))
    expected, loss = collate(list(rows))  # so the parent's threads exist before the fork
    options = {"num_workers": 2 if start == "fork" else 1, "multiprocessing_context": start, "timeout": 200}
    projected, losses = zip(*torch.utils.data.DataLoader(rows, 400, collate_fn=collate, **options), strict=True)
    assert torch.equal(torch.cat(projected), expected) and losses == pytest.approx([loss, loss])


@pytest.mark.skipif(not os.path.exists("/proc/self/statm"), reason="reads Linux's resident memory")
@pytest.mark.slow
def test_memory_stays_flat():
    growth = script("""
        import torch, ndtorch as nd
        x, weights = (torch.rand(64, 128, dtype=torch.float64, requires_grad=True) for _ in range(2))

        def pages_after(passes):
            for _ in range(passes):
                nd.project(x, weights=weights).square().sum().backward()
            return int(open("/proc/self/statm").read().split()[1])

        print(-pages_after(100) + pages_after(1000))
    """).stdout
    assert int(growth) * 4096 < 5e6  # one tensor kept per pass would be 65 MB
