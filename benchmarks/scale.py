"""Growth of the time per iteration, the largest tensors, and start-up. Memory and start-up use fresh processes."""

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

from .harness import Row, once, planted
from .poisson import sparse_counts

_RISING = {1: "increasing"}


def _per_iteration(tensor: torch.Tensor, restarts: int, loss: str) -> float:
    fit = partial(nd.factorize, tensor, 8, _RISING, loss=loss, restarts=restarts, seed=0, tol=0)
    fit(max_iter=1)
    return (
        statistics.median(once(partial(fit, max_iter=12))[0] - once(partial(fit, max_iter=2))[0] for _ in range(3)) / 10
    )


def growth(device: str) -> Iterator[Row]:
    small, large = (torch.from_numpy(planted((size, 200, 200), 8, 1)).float().to(device) for size in (100, 1000))
    few, many = (sparse_counts((20_000, 15_000, 10_000), 8, events).to(device) for events in (100_000, 1_000_000))
    for work, less, more in (
        ("4·10⁷ cells, 4 restarts", (small, 4, "gaussian"), (large, 4, "gaussian")),
        ("40 restarts, 4·10⁶ cells", (small, 4, "gaussian"), (small, 40, "gaussian")),
        ("10⁶ nonzeros, Poisson", (few, 1, "poisson"), (many, 1, "poisson")),
    ):
        yield Row(f"One iteration: {work}", _per_iteration(*more), "a tenth as many", _per_iteration(*less), 12, True)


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
        partial(nd.factorize, tensor, 8, _RISING, restarts=1, seed=0, tol=1e-4, device=device, **options)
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
    """The README's first code block, timed from the end of `import torch`."""
    example = (Path(__file__).parents[1] / "README.md").read_text().split("```python\n")[1].split("```")[0]
    script = f"import time, torch\nstart = time.perf_counter()\n{example}\nprint(time.perf_counter() - start)"
    with tempfile.TemporaryDirectory() as cache:
        command = partial(
            subprocess.check_output, [sys.executable, "-c", script], env=os.environ | {"NUMBA_CACHE_DIR": cache}
        )
        cold, *warm = (float(command().split()[-1]) for _ in range(4))
    for state, seconds, target in (("empty compile cache", cold, 20), ("warm cache", statistics.median(warm), 1.5)):
        note = f"target {target} s{', **missed**' * (seconds > target)}"
        yield Row(f"The README's example, {state}", seconds, note=note)
