"""Every option and its values. A new one joins the tests of every pair by being stored here, and used in `pose`."""

import itertools
import math
import random
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import ndtorch as nd
from ndtorch._solvers.choice import SOLVERS

from .. import oracles
from ..losses.cases import LOSSES
from ..orders.cases import ORDERS

# Sizes on both sides of what picks a route: 4,096 cells for stacked draws, 2**14 for sparse storage and mixed
# precision, 20,000 for gaps, 2**17 for least squares in mixed precision and a Tucker core, and ranks 16 and 40 for the
# Kronecker approximation. At rank 40, Levenberg-Marquardt steps need a matrix.
SIZES = {
    "tiny": ((7, 6), 2),
    "rank one": ((7, 6, 3), 1),
    "four modes": ((6, 8, 3, 2), 3),
    "stacked": ((16, 16, 16), 2),
    "not stacked": ((70, 60), 3),
    "stored": ((30, 28, 25), 3),
    "compressed": ((60, 48, 48), 2),
    "high rank": ((24, 22, 36), 17),
    "higher rank": ((130, 128), 40),
}
VISITS = 6  # of each row, where each visit has a time of its own
ENTRIES = ["factorize", "transform", "select_rank", "bootstrap", "tensorly", "sklearn", "nn", "command", "resume"]
# What matters only under one value of an option must itself be a value of that option, or it will not meet the others:
# an estimated dispersion is a loss of its own, and a spline at irregular times an order of its own.
OPTIONS = {
    "entry": [*ENTRIES, "predict", "with_subjects"],
    "order": [*ORDERS, "irregular spline", "automatic spline"],
    "loss": list(LOSSES),
    "solver": ["auto", *(name for name in SOLVERS if name != "em")],
    "storage": ["dense", "sparse", "streamed"],
    "missing": [0, 0.02, 0.3, 0.7],
    "weights": ["none", "mild", "wide", "mask"],
    "backend": ["auto", "torch", "on a device"],
    "signed": [False, True],
    "known": [False, True],
    "fixed": [False, True],
    "pooled": [False, True, "covariates"],
    "init": ["random", "als", "given"],
    "penalty": ["none", "l1", "l2"],
    "dtype": ["float64", "float32"],
    "size": list(SIZES),
    "data": ["plain", "zero slices", "baseline", "collinear"],
}


def is_negative_binomial(case):
    return (LOSSES[case.loss].flag or "").startswith("negative-binomial")


def order_of(case, size):
    if case.order == "irregular spline":
        return nd.Curve("increasing", df=5, at=np.sort(np.random.default_rng(0).random(size)))
    return nd.Curve("increasing", df="auto") if case.order == "automatic spline" else ORDERS[case.order](size)


def may_be_saturated(case):
    """Whether the fit may have as many parameters as cells, so that its residuals are of no use."""
    (shape, rank), is_irregular = SIZES[case.size], case.order == "irregular spline"
    cells = math.prod(shape) * (1 - case.missing) * (VISITS / shape[1] if is_irregular else 1)
    return cells < 1.5 * rank * (sum(shape) - (shape[1] - 5) * ("spline" in case.order))


def clashes(case):
    """The words that a refusal may name. A case with none must be fitted."""
    loss = LOSSES[case.loss]
    has_negative_model = case.loss in ("gaussian", "logit", "log", "huber", "callable")
    is_beta = case.loss in ("gaussian", "poisson", "identity", "multinomial", "exponential", "beta")
    is_matrix, is_convex = (
        len(SIZES[case.size][0]) == 2,
        case.loss not in ("exponential", "odds", "callable") and not is_negative_binomial(case),
    )
    rules = {
        "signed": case.signed and (not has_negative_model or case.solver == "mu" or case.entry == "nn"),
        "l1": case.signed and case.penalty == "l1",
        "hals": case.solver == "hals" and case.loss != "gaussian",
        "mu": case.solver == "mu" and (not is_beta or oracles.is_curve(order_of(case, 6))),
        "active-set": case.solver == "active-set" and not (case.fixed and is_convex and case.entry != "select_rank"),
        "pooled": case.pooled
        and (case.loss != "gaussian" or case.penalty != "none" or case.solver in ("mu", "active-set")),
        "fixed_modes": case.fixed and (case.init != "given" or case.known),
        "init": case.entry == "select_rank" and case.init == "given",
        "positive": case.loss == "exponential" and case.data == "zero slices",
        "whole numbers": case.entry == "bootstrap" and case.loss in ("odds", "logit") and case.weights == "wide",
        "free parameters": case.entry == "bootstrap" and may_be_saturated(case),
        "not offered": (
            case.entry == "command" and (loss.flag is None or case.known or case.fixed or case.init == "given")
        )
        or (case.entry == "tensorly" and (case.solver != "auto" or case.weights != "none" or case.known or case.pooled))
        or (case.entry in ("command", "sklearn") and case.pooled == "covariates")
        or (case.entry in ("tensorly", "sklearn") and case.backend != "auto")
        or (case.entry == "tensorly" and (case.penalty == "l2" or (case.signed and case.penalty == "l1")))
        or (case.entry == "tensorly" and case.fixed and case.init != "given")
        or (case.entry == "sklearn" and (not is_matrix or case.fixed or case.weights != "none")),
    }
    return {word for word, holds in rules.items() if holds}


def pairs_of(choice):
    return set(itertools.combinations(choice.items(), 2))


def every_pair():
    """Cases in which each two values meet. They meet in a case that is fitted, unless the two themselves clash."""
    rng, cases = random.Random(0), []
    values = [[(name, value) for value in each] for name, each in OPTIONS.items()]
    unmet = dict.fromkeys(
        pair for first, second in itertools.combinations(values, 2) for pair in itertools.product(first, second)
    )

    def merit(choice):
        return -len(clashes(SimpleNamespace(**choice))), sum(pair in unmet for pair in pairs_of(choice))

    while unmet:
        held = dict(next(iter(unmet)))
        climbed = []
        while len(climbed) < 12 and not (climbed and merit(climbed[-1])[0] == 0):
            choice = {name: held.get(name, rng.choice(each)) for name, each in OPTIONS.items()}
            for name in rng.sample([name for name in OPTIONS if name not in held], len(OPTIONS) - 2):
                choice = max(({**choice, name: value} for value in OPTIONS[name]), key=merit)
            climbed.append(choice)
        choice = max(climbed, key=merit)
        cases.append(SimpleNamespace(**choice))
        for pair in [tuple(held.items())] if clashes(cases[-1]) else pairs_of(choice):
            unmet.pop(pair, None)
    return cases


class Posed(NamedTuple):
    tensor: Any
    dense: np.ndarray  # with NaN in the missing cells
    weights: np.ndarray
    rank: int
    orders: list
    options: dict


def pose(case, folder):
    """Mode 0 is unordered, and may be signed or pooled. Mode 1 has the order, and may be known or fixed."""
    rng, (shape, rank), loss = np.random.default_rng(0), SIZES[case.size], LOSSES[case.loss]
    shape = (shape[0], VISITS * shape[0], *shape[2:]) if case.order == "irregular spline" else shape
    orders = [None, order_of(case, shape[1]), *[None] * (len(shape) - 2)]
    factors = [rng.random((size, rank)) ** 2 + 0.05 for size in shape]
    uneven = np.sort(factors[1] ** rng.uniform(0.3, 3, rank), 0) + 0.3 * factors[1]
    shaped = (
        nd.Curve("increasing", df=4) if case.order == "automatic spline" else orders[1]
    )  # every spline holds a cubic
    factors[1] = nd.project(uneven[::-1] if case.order == "decreasing" else uneven, shaped, 0) + 0.05
    if case.data == "collinear":
        factors[-1] = factors[-1][:, :1] + 0.01 * factors[-1]
    model = oracles.model(np.ones(rank), factors).numpy()
    level = 1 if case.loss in ("odds", "logit", "log") else 4
    factors[0], model = (each * level / model.mean() for each in (factors[0], model))
    model = model.clip(0, 6 * level) + (case.data == "baseline") * (2 if level == 1 else 400)
    dense = loss.draw(rng, loss.expected(model)).astype(case.dtype)
    if case.data == "zero slices":
        dense[1] = dense[:, 0] = 0
    dense[rng.random(shape) < case.missing] = np.nan
    if case.order == "irregular spline":
        dense[np.arange(shape[0])[:, None] != rng.permutation(shape[1]) % shape[0]] = np.nan
    varied = {"mild": rng.integers(1, 4, shape), "wide": 10 ** rng.uniform(-3, 3, shape)}
    weights = varied.get(case.weights, (rng.random(shape) < 0.9 if case.weights == "mask" else np.ones(shape)))
    options = {
        "loss": loss.argument,
        "solver": case.solver,
        "init": (np.ones(rank), factors) if case.init == "given" else case.init,
        **({} if case.weights == "none" else {"mask" if case.weights == "mask" else "cell_weights": weights}),
        **({"backend": "triton", "device": "cuda"} if case.backend == "on a device" else {"backend": case.backend}),
        **({"signed": [0]} if case.signed else {}),
        **({"known": {1: factors[1][:, :1]}} if case.known else {}),
        **({"fixed_modes": list(range(1, len(shape)))} if case.fixed else {}),
        **({"pooled": 0} if case.pooled else {}),
        **({"covariates": {"group": np.arange(shape[0]) % 2}} if case.pooled == "covariates" else {}),
        **({} if case.penalty == "none" else {case.penalty: 0.01}),
        "restarts": 2,
        "max_iter": 200,
        "seed": 0,
    }
    tensor = dense
    if case.storage == "sparse":
        stored = ~np.isnan(dense) if np.isnan(dense).any() else dense != 0
        tensor = scipy.sparse.coo_array((dense[stored], np.nonzero(stored)), shape)
        options["absent"] = "missing" if np.isnan(dense).any() else "zero"
    elif case.storage == "streamed":
        np.save(folder / "data.npy", dense)
        tensor = np.load(folder / "data.npy", "r")
        options["memory_limit"] = 400_000 + 4_000 * rank * (rank + sum(shape)) + 200 * rank**4 + dense.nbytes
    return Posed(tensor, dense, weights, rank, orders, options)
