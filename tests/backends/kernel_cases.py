"""Calls that between them launch every variant of every kernel. Each takes a backend, and returns tensors."""

from functools import partial

import numpy as np
import torch

from ndtorch import Poset
from ndtorch._backends import Block, Csr, Move, Quadratic, Second
from ndtorch._backends.portable import packed
from ndtorch._losses import read_loss
from ndtorch._orders.cone import Cone
from ndtorch._orders.constraints import plan_of
from ndtorch.losses import Binomial, Huber, NegativeBinomial, Poisson


def uniform(dtype, *shape):
    return torch.from_numpy(np.random.default_rng(shape).random(shape)).to(dtype)


def chains(dtype, count, size, weighted, backend):
    rows = uniform(dtype, count, size) + torch.linspace(0, 1, size, dtype=dtype)
    rows[::3], rows[1::3] = -rows[::3], (2 * rows[1::3]).round()
    weights = 1e-3 + uniform(dtype, 1, count, size)[0] ** 8 if weighted else None
    return [backend.chains(rows, weights)]


def chain_of(shape, size, backend):
    ramp = torch.linspace(0, 1, size, dtype=torch.float64)
    steep = (30 * ramp).exp().round()  # whole numbers, whose sums are exact in any order
    steep[-1] -= steep.sum() + size  # everything pools, at a mean of -1
    rows = {"ramp": torch.cat([ramp[:-1], ramp[:1] - size]), "sine": (40 * ramp).sin(), "steep": steep}
    return [backend.chains(rows[shape][None], None)]


def dykstra(dtype, backend):
    poset = Poset(10, [(0, leaf) for leaf in range(1, 6)] + [(1, 6), (2, 6), (6, 7), (8, 9), (9, 7)])
    rounds = 500 if backend.name == "triton" else None
    return [backend.project(plan_of(poset, 10), uniform(dtype, 2, 10), 0.5 + uniform(dtype, 1, 2, 10)[0], True, rounds)]


def sweep(dtype, order, size, per_row, signed, backend):
    other, cone = uniform(dtype, 2, 2, 9), Cone(plan_of(order, size), signed)
    curvature = packed.products(other) @ uniform(dtype, 9, size) if per_row else other @ other.mT
    model = Quadratic(6 * uniform(dtype, 2, 2, size) - 2, curvature, per_row)
    move = Move(2, torch.tensor([1.0, 0.25], dtype=torch.float64))
    return [backend.update(cone, torch.ones(2, 2, size, dtype=dtype), model, move).factor]


def dense(dtype, beta, weighted, majorant, backend):
    values, weights = 0.1 + uniform(dtype, 2, 2, 37), uniform(dtype, 1, 2, 2, 37)[0]
    values = values / 1.2 if isinstance(beta, Binomial) else values
    values[..., ::7], weights[..., ::5] = 1 if beta == 0 else 0, 0
    factors = [0.1 + uniform(dtype, 2, 3, size) for size in values.shape]
    given = read_loss(beta), Block(values, weights if weighted else None, 0.5), factors
    return [backend.dense_loss(*given), *backend.dense_terms(*given, Second.MAJORANT if majorant else Second.HESSIAN)]


def sparse(dtype, beta, zeros, majorant, backend):
    others = torch.from_numpy(np.random.default_rng(0).integers([[0], [4]], [[4], [9]], (2, 150), np.int32))
    weights = None if zeros else uniform(dtype, 1, 150)[0]
    cells = Csr(torch.tensor([0, 140, 140, 150]), others, 0.1 + uniform(dtype, 150), weights, zeros)
    own, *rest = (0.1 + uniform(dtype, 2, 3, size) for size in (3, 4, 5))
    given = read_loss(beta), cells, own, rest
    return [
        backend.sparse_mttkrp(*given[1:]),
        backend.sparse_loss(*given),
        *backend.sparse_terms(*given, Second.MAJORANT if majorant else Second.HESSIAN),
    ]


SETTINGS = [
    (chains, 2, 1, False),
    (chains, 140, 7, False),
    (chains, 4, 21, True),
    (dykstra,),
    (sweep, None, 300, True, False),
    (sweep, "increasing", 11, False, False),
    (sweep, "decreasing", 4, True, True),
    (dense, 2.0, True, False),
    (dense, 1.0, False, False),
    (dense, 0.0, True, True),
    (dense, 2.5, False, True),
    *((dense, loss, True, False) for loss in (Binomial(), Binomial("logit"), Poisson("log"), NegativeBinomial(0.3))),
    (sparse, Huber(0.2), False, False),
    (sparse, 1.0, True, False),
    (sparse, 1.0, True, True),
    (sparse, 1.5, False, False),
]
CASES = {
    f"{function.__name__} {bits} {' '.join(map(str, settings))}".strip(): partial(
        function, getattr(torch, bits), *settings
    )
    for bits in ("float32", "float64")
    for function, *settings in SETTINGS
}
CASES["chains float32 in three launches"] = partial(chains, torch.float32, 1, 1100, True)
