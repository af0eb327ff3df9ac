"""The hot CPU kernels, beside the rate of a large matrix product in NumPy."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

from ndtorch._backends import Move, Quadratic, host_backend
from ndtorch._backends.native import records
from ndtorch._backends.native.engine import engine
from ndtorch._backends.portable import packed
from ndtorch._losses import GAUSSIAN, POISSON
from ndtorch._orders.cone import Cone
from ndtorch._orders.constraints import plan_of

from .harness import Row, timed

_RESTARTS = 64  # so that laying out the data, which a fit does once, counts for little


def _peak(dtype: type) -> float:
    square = np.ones((1536, 1536), dtype)
    return 2 * len(square) ** 3 / timed(lambda: square @ square)[0]


def _row(name: str, work: Callable[[], object], cells: int, flops_per_cell: int, peak: float) -> Row:
    work()
    seconds = timed(work, 0.5)[0] / (_RESTARTS * cells)
    rate, of_a_core = flops_per_cell / seconds, 1e9 * seconds * torch.get_num_threads()
    figures = {
        "Kernel": name,
        "ns of a core per cell": f"{of_a_core:.2g}",
        "GFLOP/s": f"{rate / 1e9:.0f}",
        "Of the peak": f"{rate / peak:.0%}",
    }
    return Row(name, seconds, figures=figures)


def _passes(title: str, cells: records.Data, count: int, rank: int, peaks: dict[bool, float]) -> Iterator[Row]:
    factors = [np.random.default_rng(0).random((_RESTARTS, rank, size)) for size in cells.shape]
    for name, loss, output, in_float32, height in (
        ("MTTKRP", GAUSSIAN, "mttkrp", False, rank),
        ("Poisson gradient and curvature in float32", POISSON, "hessian", True, rank + packed.size(rank)),
    ):
        out = np.empty((_RESTARTS, height, cells.shape[0]))
        work = partial(engine().contract, cells, loss.formula, factors, 0, output, in_float32, out)
        yield _row(f"{name}, {title}, rank {rank}", work, count, 2 * (height + rank * in_float32), peaks[in_float32])


def rates(device: str) -> Iterator[Row]:
    rng, peaks = np.random.default_rng(0), {False: _peak(np.float64), True: _peak(np.float32)}
    for title, shape, rank in (
        ("500 × 400", (500, 400), 10),
        ("500 × 400", (500, 400), 40),
        ("3,000 × 40 × 2", (3000, 40, 2), 8),
    ):
        dense = records.DenseCells(rng.random((1, *shape)), None, 1.0)
        yield from _passes(title, records.Data(shape, dense, [], False), dense.values.size, rank, peaks)
    others = np.sort(rng.integers(0, 5000, (1000, 200), np.int32)).reshape(1, -1)
    sparse = records.Csr(200 * np.arange(1001), others, rng.random(others.size), None)
    yield from _passes("stored cells", records.Data((1000, 5000), None, [sparse, None], False), others.size, 10, peaks)

    factor = torch.rand(_RESTARTS, 10, 4000, dtype=torch.float64)
    model, move = Quadratic(factor, factor @ factor.mT, per_row=False), Move(8, torch.ones(_RESTARTS))
    sweeps = partial(host_backend().update, Cone(plan_of(None, 4000)), factor, model, move)
    yield _row("A sweep over an unordered factor's entries, rank 10", sweeps, 8 * factor[0].numel(), 20, peaks[False])
