"""Timing, and the problems that several benchmarks share."""

import math
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

import ndtorch as nd


class Row(NamedTuple):
    """`theirs / ours` should be at least `target`; if `at_most`, `ours / theirs` should be at most that."""

    work: str
    ours: float  # seconds
    peer: str = ""
    theirs: float = math.nan
    target: float | None = None
    at_most: bool = False
    note: str = ""

    @property
    def ratio(self) -> float:
        return self.ours / self.theirs if self.at_most else self.theirs / self.ours


def once(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()
    return time.perf_counter() - start, result


def timed(work: Callable[[], Any], seconds: float = 1.0) -> tuple[float, Any]:
    """The median of 3 to 25 calls after a warm-up. Work of over three seconds is timed once, and work of over
    a minute needs no warm-up.
    """
    time.sleep(0.3)  # the other side's BLAS threads spin for a while
    first, result = once(work)
    if first < 60:
        first, result = once(work)
    more = 0 if first > 3 else int(min(24, max(2, seconds / first)))
    return statistics.median([first] + [once(work)[0] for _ in range(more)]), result


def time_to_loss(loss: float, tensor: Any, rank: int, orders: Any, options: dict[str, Any]) -> float:
    """Of a whole one-restart call that ends at `loss` or less: the median over five seeds, a miss being infinite."""

    def fit(seed: int, **more: Any) -> nd.Factorization:
        return nd.factorize(tensor, rank, orders, restarts=1, seed=seed, tol=0, **options, **more)

    def seconds(seed: int) -> float:
        iterations = fit(seed, max_iter=300, callback=lambda progress: progress.loss <= loss * (1 + 1e-9)).n_iter
        if iterations == 300:
            return math.inf
        taken, result = timed(lambda: fit(seed, max_iter=iterations), 0.3)
        return taken if result.loss <= loss * (1 + 2e-9) else math.inf

    return statistics.median(map(seconds, range(5)))


def planted(shape: Sequence[int], rank: int, rising: int | None = None, noise: float = 0.05) -> np.ndarray:
    """A nonnegative CP tensor, plus Gaussian noise of this relative norm, clipped at zero."""
    rng = np.random.default_rng(0)
    terms = [rng.random((size, rank)) ** 2 for size in shape]
    if rising is not None:
        terms[rising] = np.cumsum(terms[rising] ** 4, 0)
        terms[rising] /= terms[rising][-1]
    letters = "abcdefg"[: len(shape)]
    tensor = np.einsum(",".join(f"{letter}r" for letter in letters) + f"->{letters}", *terms, optimize=True)
    return np.ascontiguousarray((tensor + noise * np.sqrt((tensor**2).mean()) * rng.normal(size=shape)).clip(0))


def title(shape: Sequence[int]) -> str:
    return " × ".join(f"{size:,}" for size in shape)
