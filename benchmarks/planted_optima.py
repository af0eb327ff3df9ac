"""Data on which a fit easily misses a component, with the loss that a fit must reach. The tests use them too."""

import numpy as np
import tensorly
import torch

import ndtorch as nd


def on_a_baseline(seed: int, level: float, shape: tuple[int, ...], rank: int) -> tuple[np.ndarray, float]:
    """A constant, and so many components that rise along mode 1. With the loss of the truth."""
    rng = np.random.default_rng(seed)
    factors = [rng.random((size, rank)) for size in shape]
    factors[1] = factors[1].cumsum(0) / 10
    noise = rng.normal(0, 0.01, shape)
    return level + tensorly.cp_to_tensor((None, factors)) + noise, (noise**2).sum() / 2


def with_a_faint_component(seed: int) -> tuple[np.ndarray, float]:
    rng, times = np.random.default_rng(seed), np.linspace(0, 1, 16)
    clean = (rng.gamma(1, 1, (40, 2)) * [1e-4, 1]) @ [0.1 + times**4, 1 + times]
    noise = rng.normal(0, 1e-6, clean.shape)
    return clean + noise, (noise**2).sum() / 2


def sparse_counts(seed: int, rank: int, shape: tuple[int, ...] = (400, 300, 200)) -> tuple[torch.Tensor, float]:
    """1,500 events from each component, whose columns are concentrated. With the loss of the fit from the truth."""
    rng = np.random.default_rng(seed)
    factors = [rng.dirichlet(np.full(size, 0.05), rank).T for size in shape]
    events = [np.concatenate([rng.choice(len(factor), 1500, p=column) for column in factor.T]) for factor in factors]
    ones = torch.ones(1500 * rank, dtype=torch.float64)
    counts = torch.sparse_coo_tensor(torch.from_numpy(np.array(events)), ones, shape, check_invariants=False).coalesce()
    truth = np.full(rank, 1500.0), [factor + 1e-9 for factor in factors]
    return counts, nd.factorize(counts, rank, loss="poisson", init=truth, solver="pg", restarts=1).loss
