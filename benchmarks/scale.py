"""The largest tensors, and start-up, in fresh processes."""

import multiprocessing
import resource
import statistics
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch

import ndtorch as nd

from .harness import Row, once
from .problems import RISING, sparse_counts


def _dense_billion() -> tuple[Any, dict[str, Any]]:
    torch.manual_seed(0)
    a, b, c = (torch.rand(1000, 8) ** 2 for _ in range(3))
    tensor = torch.empty(1000, 1000, 1000)
    for row, slab in zip(a, tensor, strict=True):
        slab.normal_(0, 0.1).addmm_(b.sort(0).values * row, c.T)
    return tensor, {}


def _ten_million_nonzeros() -> tuple[Any, dict[str, Any]]:
    return sparse_counts((20_000, 15_000, 10_000), 8, 10_100_000), {"loss": "poisson"}


def _fit_large(make: Any, device: str, threads: int) -> tuple[float, str]:
    torch.set_num_threads(threads)
    tensor, options = make()
    seconds, fit = once(
        partial(nd.factorize, tensor, 8, RISING, restarts=1, seed=0, tol=1e-4, device=device, **options)
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    ending = "converged" if fit.converged else "not converged"
    return seconds, f"{ending} (tol=1e-4) in {fit.n_iter} iterations; process peak {peak / 1e9:.1f} GB with the data"


def largest(device: str) -> Iterator[Row]:
    for work, make in (("10⁹ cells, float32 (4 GB)", _dense_billion), ("10⁷ nonzeros, Poisson", _ten_million_nonzeros)):
        with multiprocessing.get_context("forkserver").Pool(1) as pool:
            seconds, note = pool.apply(_fit_large, (make, device, torch.get_num_threads()))
        yield Row(f"Whole fit at rank 8: {work}", seconds, note=note)


_FOUR_FITS = """
import time, numpy, torch
began = time.perf_counter()
import ndtorch as nd
data = nd.datasets.load_mental_health()
nd.factorize(data.tensor, 2, data.orders, seed=0)
nd.factorize(data.tensor, 2, data.orders, loss="poisson", seed=0)
nd.factorize(data.tensor.astype("float32"), 2, {1: "unimodal"}, mask=data.tensor > 4, seed=0)
nd.factorize(torch.tensor(data.tensor).to_sparse(), 2, {1: "increasing"}, solver="mu", seed=0)
print(time.perf_counter() - began)
"""


def startup(device: str) -> Iterator[Row]:
    seconds = (float(subprocess.check_output([sys.executable, "-W", "ignore", "-c", _FOUR_FITS])) for _ in range(3))
    yield Row("A new process and four kinds of small fit, beyond `import torch`", statistics.median(seconds))
