"""Calls that between them launch every variant of every kernel. Each takes a backend, and returns tensors."""

from functools import partial

import numpy as np
import torch

from ndtorch import Poset
from ndtorch._backends import Block, Csr, Extrapolation, Move, Quadratic, Second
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


def sweep(dtype, order, size, per_row, signed, parts, backend):
    other, cone = uniform(dtype, 2, 2, 9), Cone(plan_of(order, size), signed)
    curvature = packed.products(other) @ uniform(dtype, 9, size) if per_row else other @ other.mT
    model = Quadratic((6 * uniform(dtype, 2, 3, size) - 2)[:, :2], curvature, per_row)
    onward = Extrapolation(2 * uniform(dtype, 2, 2, size), torch.tensor([0.5, 0.0], dtype=torch.float64))
    optional = {"before": onward, "after": onward, "lower": uniform(dtype, 1, 2, 2, size)[0]}
    move = Move(2, torch.tensor([1.0, 0.25], dtype=torch.float64), **{name: optional[name] for name in parts})
    update = backend.update(cone, torch.ones(2, 2, size, dtype=dtype), model, move)
    return [update.factor, update.change, *[update.solved] * ("after" in parts)]


def factors_of(dtype, rank, sizes):
    """Two restarts, unless the rank is high. The model is near one."""
    return [(0.1 + uniform(dtype, 1 + (rank < 8), rank, size)) * (3 / rank) ** (1 / len(sizes)) for size in sizes]


def dense(dtype, beta, weighted, kind, rank, backend):
    shape = (35, 1, 5) if rank == 2 else (2, 2, 19)  # across two tiles, one way or the other
    values, weights = 0.1 + uniform(dtype, *shape), uniform(dtype, 1, *shape)[0]
    values = values / 1.2 if isinstance(beta, Binomial) else values
    values[..., ::7], weights[..., ::5] = 1 if beta == 0 else 0, 0
    given = read_loss(beta), Block(values, weights if weighted else None, 0.5), factors_of(dtype, rank, shape)
    return [backend.dense_loss(*given), *backend.dense_terms(*given, kind)]


def sparse(dtype, beta, zeros, kind, rank, backend):
    others = torch.from_numpy(np.random.default_rng(0).integers([[0], [4]], [[4], [9]], (2, 50), np.int32))
    weights = None if zeros else uniform(dtype, 1, 50)[0]
    cells = Csr(torch.tensor([0, 40, 40, 50]), others, 0.1 + uniform(dtype, 50), weights, zeros)
    own, *rest = factors_of(dtype, rank, (3, 4, 5))
    given = read_loss(beta), cells, own, rest
    return [backend.sparse_mttkrp(*given[1:]), backend.sparse_loss(*given), *backend.sparse_terms(*given, kind)]


def assert_close(name, found, expected):
    """In float32, the Hessian of any loss but the Gaussian may be summed in TF32."""
    tolerances = [3e-5 if "float32" in name else 1e-10] * len(found)
    if "float32" in name and ("HESSIAN" in name or "DIAGONAL" in name) and " 2.0 " not in name:
        tolerances[-1] = 3e-3
    for ours, theirs, tolerance in zip(found, expected, tolerances, strict=True):
        torch.testing.assert_close(ours.double(), theirs.double(), rtol=tolerance, atol=tolerance)


def named(precisions, settings):
    return {
        f"{function.__name__} {bits} {' '.join(map(str, rest))}".strip(): partial(function, getattr(torch, bits), *rest)
        for bits in precisions
        for function, *rest in settings
    }


HESSIAN, DIAGONAL, MAJORANT = Second
LINKS = Binomial(), Binomial("logit"), Poisson("log"), NegativeBinomial(0.3, weights="exposures")
CASES = named(
    ["float32", "float64"],
    [
        (chains, 2, 1, False),
        (chains, 140, 7, False),
        (chains, 4, 21, True),
        (dykstra,),
        (sweep, None, 300, True, False, ["lower"]),
        (sweep, "increasing", 11, False, False, ["after"]),
        (sweep, "decreasing", 4, True, True, ["before"]),
        (dense, 2.0, True, HESSIAN, 2),
        (dense, 1.0, False, HESSIAN, 3),
        (dense, 0.0, True, MAJORANT, 3),
        (sparse, Huber(0.2), False, HESSIAN, 3),
        (sparse, 1.0, True, MAJORANT, 3),
    ],
)
CASES |= named(
    ["float32"],
    [
        (dense, 1.0, False, HESSIAN, 18),
        (dense, 2.5, False, DIAGONAL, 18),
        (sparse, 1.0, True, HESSIAN, 18),
        (sparse, 1.5, False, DIAGONAL, 34),
        *((dense, loss, True, HESSIAN, 3) for loss in LINKS),
    ],
)
CASES["chains float32 in three launches"] = partial(chains, torch.float32, 1, 1100, True)
# Those that need the most registers. They are only compiled.
GREEDIEST = named(
    ["float32"],
    [
        (kernel, loss, kernel is dense, HESSIAN, rank)
        for kernel in (dense, sparse)
        for loss in (2.0, 1.5, LINKS[1])
        for rank in (16, 128)
    ],
)
