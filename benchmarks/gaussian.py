"""ND-HALS beside TensorLy, scikit-learn and its own matrix products."""

import os
import statistics
from collections.abc import Iterator
from functools import partial

import numpy as np
import tensorly
import torch
from sklearn.decomposition import NMF
from tensorly.decomposition import constrained_parafac, non_negative_parafac_hals

import ndtorch as nd

from .harness import Row, once, planted, time_to_loss, timed, title

monotone_parafac = partial(constrained_parafac, monotonicity={1: True}, non_negative={0: True, 2: True}, random_state=0)


def _race(work: str, tensor: np.ndarray, rank: int, orders: dict, peer: partial, target: float, device: str) -> Row:
    theirs, cp = timed(partial(peer, tensor, rank))
    error = np.linalg.norm(tensor - tensorly.cp_to_tensor(cp))
    ours = time_to_loss(error**2 / 2, torch.from_numpy(tensor).to(device), rank, orders, {})
    name = peer.func.__name__.replace("_nmf", "scikit-learn NMF")
    return Row(f"{work}, rank {rank}", ours, name, theirs, target, note=f"error {error / np.linalg.norm(tensor):.4f}")


def monotone(device: str) -> Iterator[Row]:
    if folder := os.environ.get("NDTORCH_DATA"):
        counts = np.load(f"{folder}/covid_us_counties.npz")["counts"].astype(np.float64)
        yield _race("Monotone fit, COVID tensor", counts, 8, {1: "increasing"}, monotone_parafac, 200, device)
    for shape, rank in (((30, 30, 30), 4), ((100, 80, 60), 8)):
        tensor = planted(shape, rank, rising=1)
        yield _race(f"Monotone fit, {title(shape)}", tensor, rank, {1: "increasing"}, monotone_parafac, 100, device)


def restarts(device: str) -> Iterator[Row]:
    data = nd.datasets.load_mental_health()
    ours, fit = timed(partial(nd.factorize, data.tensor, 2, data.orders, restarts=256, seed=0, device=device))
    assert all(restart.converged for restart in fit.restarts)
    theirs = timed(partial(monotone_parafac, data.tensor, 2))[0]
    yield Row("Mental health, rank 2, 256 restarts to convergence", ours, "one constrained_parafac", theirs, 1)


def _nmf(matrix: np.ndarray, rank: int) -> tuple[None, list[np.ndarray]]:
    model = NMF(rank, random_state=0)
    return None, [model.fit_transform(matrix), model.components_.T]


def unordered(device: str) -> Iterator[Row]:
    hals = partial(non_negative_parafac_hals, random_state=0)
    for shape, rank in (((2000, 500), 10), ((300, 200), 5)):
        yield _race(f"No orders, {title(shape)}", planted(shape, rank), rank, {}, partial(_nmf), 2, device)
    shapes = (2000, 500), (100, 100, 100), (30, 30, 30, 30), (20_000, 12, 8), (300, 2, 300), (12,) * 5
    for shape, rank in zip(shapes, (10, 10, 8, 5, 5, 5), strict=True):
        yield _race(f"No orders, {title(shape)}", planted(shape, rank), rank, {}, hals, 5, device)


def iteration(device: str) -> Iterator[Row]:
    """The difference between a long and a short fit, alternating with the products so that both see one machine."""
    tensor = torch.from_numpy(planted((200,) * 3, 10, rising=1)).float().to(device)
    fit = partial(nd.factorize, tensor, 10, ["increasing"] * 3, restarts=16, seed=0, tol=0)
    matrix, short, long = tensor.view(-1, 200), tensor.new_ones(160, 200), tensor.new_ones(160, 40_000)
    wide, small = tensor.new_empty(40_000, 160), tensor.new_empty(160, 200)

    def products() -> None:
        for _ in range(30):
            torch.mm(matrix, short.T, out=wide)
            torch.mm(long, matrix, out=small)

    fit(max_iter=2)
    rounds = [
        (once(partial(fit, max_iter=35))[0] - once(partial(fit, max_iter=5))[0], once(products)[0]) for _ in range(5)
    ]
    ours, theirs = (statistics.median(times) / 30 for times in zip(*rounds, strict=True))
    yield Row("One iteration: 200³, rank 10, 16 restarts, float32", ours, "its two matrix products", theirs, 1.25, True)
