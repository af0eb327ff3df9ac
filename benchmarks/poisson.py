"""The Poisson loss beside scikit-learn, torchnmf, pyttb and Adam."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyttb
import torch
import torchnmf
from pyttb.gcp.handles import Objectives
from pyttb.gcp.optimizers import LBFGSB
from scipy.special import kl_div
from sklearn.decomposition import NMF

import ndtorch as nd

from .harness import Row, planted, time_to_loss, timed, title


def _counts(shape: tuple[int, ...], rank: int, rising: int | None = None) -> np.ndarray:
    rates = planted(shape, rank, rising, noise=0)
    return np.random.default_rng(1).poisson(5 * rates / rates.mean()).astype(np.float64)


def _scikit_learn(counts: np.ndarray, rank: int) -> np.ndarray:
    model = NMF(rank, beta_loss=1, solver="mu", tol=1e-5, max_iter=1000, random_state=0)
    return model.fit_transform(counts) @ model.components_


def _torchnmf(counts: np.ndarray, rank: int) -> np.ndarray:
    torch.manual_seed(0)
    model = torchnmf.nmf.NMF(counts.shape, rank).double()
    model.fit(torch.from_numpy(counts), beta=1, tol=1e-5, max_iter=1000)
    return model().detach().numpy()


def _gcp(counts: np.ndarray, rank: int) -> np.ndarray:
    np.random.seed(0)
    return pyttb.gcp_opt(pyttb.tensor(counts), rank, Objectives.POISSON, LBFGSB(), printitn=0)[0].full().data


def _adam(counts: np.ndarray, rank: int) -> np.ndarray:
    """Softplus factors, summed cumulatively along mode 1: 2,000 steps at a rate of 0.05."""
    torch.manual_seed(0)
    data = torch.from_numpy(counts)
    raw = [
        (torch.randn(size, rank, dtype=data.dtype) - 3 * (j == 1)).requires_grad_() for j, size in enumerate(data.shape)
    ]
    optimizer = torch.optim.Adam(raw, 0.05)
    for _ in range(2000):
        a, b, c = map(torch.nn.functional.softplus, raw)
        model = (a[:, None] * b.cumsum(0)) @ c.T
        optimizer.zero_grad()
        (model - data * model.log()).sum().backward()
        optimizer.step()
    return model.detach().numpy()


def dense(device: str) -> Iterator[Row]:
    for peer, name, shape, rank, rising, target in (
        (_scikit_learn, "scikit-learn NMF (mu)", (2000, 500), 10, None, 8),
        (_torchnmf, "torchnmf", (2000, 500), 10, None, None),
        (_gcp, "pyttb gcp_opt", (60, 50, 40), 5, None, None),
        (_adam, "Adam on cumulative softplus", (60, 50, 40), 5, 1, None),
    ):
        counts, orders = _counts(shape, rank, rising), {} if rising is None else {rising: "increasing"}
        theirs, model = timed(partial(peer, counts, rank))
        loss = kl_div(counts, model).sum()
        ours = time_to_loss(loss, torch.from_numpy(counts).to(device), rank, orders, {"loss": "poisson"})
        work = f"{'Monotone ' * bool(orders)}Poisson, {title(shape)}, rank {rank}"
        yield Row(work, ours, name, theirs, target, note=f"loss {loss:,.1f}")


def solvers(device: str) -> Iterator[Row]:
    """Why `solver="auto"` is not "mu": the time of each to within 0.1% of the best loss."""
    counts, orders = torch.from_numpy(_counts((60, 50, 40), 5, 1) + 0.5).to(device), {1: "increasing"}
    for beta in (0, 1, 2, 3):
        loss = 1.001 * nd.factorize(counts, 5, orders, loss=beta, restarts=4, tol=1e-5, seed=0).loss
        ours, theirs = (time_to_loss(loss, counts, 5, orders, {"loss": beta, "solver": s}) for s in ("auto", "mu"))
        yield Row(f"The default solver, β = {beta}, 60 × 50 × 40, rank 5", ours, 'its own solver="mu"', theirs)


def sparse_counts(shape: tuple[int, ...], rank: int, events: int) -> torch.Tensor:
    """Events drawn from a mixture of product distributions, each concentrated on a share of every mode."""
    rng = np.random.default_rng(0)
    columns = [
        [rng.choice(size, events // rank, p=rng.dirichlet(np.full(size, 0.1))) for _ in range(rank)] for size in shape
    ]
    indices = torch.from_numpy(np.array(columns).reshape(len(shape), -1))
    ones = torch.ones(indices.shape[1], dtype=torch.float64)
    return torch.sparse_coo_tensor(indices, ones, shape, check_invariants=False).coalesce()


def sparse(device: str) -> Iterator[Row]:
    shape = (2000, 1500, 1000)
    counts = sparse_counts(shape, 8, 205_000)
    indices, values = counts.indices().numpy(), counts.values().numpy()

    def cp_apr() -> pyttb.ktensor:
        np.random.seed(0)
        return pyttb.cp_apr(pyttb.sptensor(indices.T, values[:, None], shape), 8, printitn=0)[0]

    theirs, cp = timed(cp_apr)
    model = np.prod([factor[index] for factor, index in zip(cp.factor_matrices, indices, strict=True)], 0) @ cp.weights
    total = np.prod([factor.sum(0) for factor in cp.factor_matrices], 0) @ cp.weights
    loss = kl_div(values, model).sum() + total - model.sum()
    ours = time_to_loss(loss, counts.to(device), 8, {}, {"loss": "poisson"})
    work = f"Sparse Poisson, {title(shape)}, {len(values):,} nonzeros, rank 8"
    yield Row(work, ours, "pyttb cp_apr", theirs, 10, note=f"loss {loss:,.1f}")
