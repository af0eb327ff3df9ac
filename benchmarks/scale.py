"""The largest tensors, and start-up, in fresh processes."""

import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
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


def startup(device: str) -> Iterator[Row]:
    """The README's first fit, as a whole process."""
    example = (Path(__file__).parents[1] / "README.md").read_text().split("```python\n")[1].split("```")[0]
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | {"NUMBA_CACHE_DIR": cache}
        run = partial(subprocess.check_output, [sys.executable, "-c", example], env=variables)
        cold, *warm = (once(run)[0] for _ in range(4))
        bare = once(partial(subprocess.check_output, [sys.executable, "-c", "import torch"]))[0]
    for state, seconds in (("empty compile cache", cold), ("warm cache", statistics.median(warm))):
        yield Row(f"The README's example as a process, {state}", seconds, "`import torch`", bare)
