"""How often 90% intervals hold the truth, on data that are simulated from the model.

`python -m benchmarks.coverage` prints the table of docs/trust.md. The slow tests run the same simulations.
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import expit

import ndtorch as nd

Array = NDArray[np.float64]
Generator = np.random.Generator
TIMES = np.linspace(0, 1, 8)
NOISE, DISPERSION = 0.3, 0.2
KINDS = ("cells", "factors", "population", "noise", "dispersion", "new measurement")


class Order(NamedTuple):
    argument: Any
    columns: Array  # (8, 2), in its cone


def _columns(first: Array, second: Array) -> Array:
    return np.column_stack([first, second])


_RISING = _columns(0.3 + TIMES**0.6, 0.1 + TIMES**2.5)
ORDERS = {
    "none": Order(None, _RISING[[3, 0, 6, 2, 7, 5, 1, 4]]),
    "chain": Order("increasing", _RISING),
    "chain with ties": Order("increasing", _RISING[[0, 0, 0, 3, 4, 7, 7, 7]]),
    "unimodal": Order("unimodal", 0.2 + np.exp(-8 * (TIMES[:, None] - [0.3, 0.75]) ** 2)),
    "tree": Order(nd.Poset(8, [((child - 1) // 2, child) for child in range(1, 8)]), _RISING),
    "grid": Order(nd.Poset.chain(2) * nd.Poset.chain(4), _RISING),
    "convex": Order("convex", _columns(0.2 + 3 * (TIMES - 0.6) ** 2, 0.1 + TIMES**2.5)),
    "spline": Order(nd.Curve("increasing", df=5), _columns(0.3 + 2 * TIMES - TIMES**2, 0.1 + TIMES**3)),
}


class Family(NamedTuple):
    argument: Any
    level: float  # the model's mean
    draw: Callable[[Generator, Array, Any], Array]  # from the model and the weights
    weights: Any = None


def _overdispersed(generator: Generator, mean: Array, exposures: Any) -> Array:
    exposures = 1.0 if exposures is None else exposures
    return generator.poisson(generator.gamma(1 / DISPERSION, DISPERSION * mean * exposures)) / exposures


def _with_outliers(generator: Generator, mean: Array, _: Any) -> Array:
    return mean + generator.normal(0, NOISE, mean.shape) * np.where(generator.random(mean.shape) < 0.05, 10, 1)


def _multinomial(generator: Generator, mean: Array, _: Any) -> Array:
    return generator.multinomial(round(mean.sum()), mean.ravel() / mean.sum()).reshape(mean.shape)


def _log_cosh(data: torch.Tensor, model: torch.Tensor) -> torch.Tensor:
    return torch.logaddexp(data - model, model - data) - np.log(2)


_EXPOSURES = np.geomspace(1, 30, 8)[[4, 1, 7, 2, 5, 0, 6, 3], None]
LOSSES = {
    "Gaussian": Family("gaussian", 10, lambda rng, mean, _: rng.normal(mean, NOISE)),
    "Huber": Family(nd.losses.Huber(1.35 * NOISE), 10, _with_outliers),
    "callable": Family(_log_cosh, 10, lambda rng, mean, _: rng.normal(mean, NOISE)),
    "exponential": Family("exponential", 10, lambda rng, mean, _: rng.gamma(100, mean / 100)),
    "beta 1.5": Family(1.5, 10, lambda rng, mean, _: rng.gamma(20 * mean**1.5, 1 / (20 * mean**0.5))),
    "Poisson": Family("poisson", 100, lambda rng, mean, _: rng.poisson(mean)),
    "multinomial": Family("multinomial", 100, _multinomial),
    "Poisson, log": Family(nd.losses.Poisson("log"), 3, lambda rng, model, _: rng.poisson(np.exp(model))),
    "binomial": Family("binomial", 1, lambda rng, odds, n: rng.binomial(n, odds / (1 + odds)) / n, 400),
    "binomial, logit": Family(nd.losses.Binomial("logit"), 1, lambda rng, m, n: rng.binomial(n, expit(m)) / n, 2000),
    "negative binomial": Family("negative-binomial", 30, _overdispersed),
    "negative binomial, exposures": Family(
        nd.losses.NegativeBinomial(weights="exposures"), 5, _overdispersed, _EXPOSURES
    ),
}


class Trial(NamedTuple):
    """One kind of interval, on one data set."""

    kind: str
    covered: float  # the share of its intervals
    is_warned: bool


def _tried(kind: str, truth: Any, interval: Callable[[], tuple[Any, Any]], is_warned: bool) -> Trial:
    with warnings.catch_warnings(record=True, action="always") as caught:
        lower, upper = interval()
    return Trial(kind, float(np.mean((lower <= truth) & (truth <= upper))), is_warned or _has_warned(caught))


def _has_warned(caught: list[warnings.WarningMessage]) -> bool:
    return any(issubclass(each.category, nd.ModelWarning) for each in caught)


def _factor_trial(draws: nd.Bootstrap, truth: list[Array], is_warned: bool) -> Trial:
    """Of the ordered mode, with the planted components in the fit's sequence."""
    unit = [factor / np.linalg.norm(factor, axis=0) for factor in truth]
    cosines = np.prod([ours.T @ theirs for ours, theirs in zip(draws.fit.factors, unit, strict=True)], 0)
    columns = unit[1] if np.trace(cosines) >= np.trace(cosines[::-1]) else unit[1][:, ::-1]
    return _tried("factors", columns, lambda: draws.factors()[1], is_warned)


def unpooled(order: Order, family: Family, seed: int, draws: int) -> Iterator[Trial]:
    """A 12 x 8 x 5 tensor of rank 2."""
    generator = np.random.default_rng(seed)
    factors = [0.2 + generator.random((12, 2)), order.columns, _columns(np.linspace(1, 0.2, 5), np.linspace(0.2, 1, 5))]
    model = np.einsum("ir,jr,kr->ijk", *factors)
    model *= family.level / model.mean()
    data = family.draw(generator, model, family.weights)
    options: dict[str, Any] = {"cell_weights": family.weights, "seed": seed, "tol": 1e-6}
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = nd.factorize(data, 2, {1: order.argument}, loss=family.argument, restarts=3, **options)
        refits = nd.bootstrap(data, fit, draws=draws, **options)
    is_warned = _has_warned(caught)
    yield _tried("cells", model / (model.sum() if family.argument == "multinomial" else 1), refits.cells, is_warned)
    yield _factor_trial(refits, factors, is_warned)
    if fit.dispersion:
        yield _tried("dispersion", DISPERSION, lambda: refits.interval(lambda refit: refit.dispersion), is_warned)


def pooled(order: Order, seed: int, draws: int, subjects: int = 60, visits: int = 4, rank: int = 2) -> Iterator[Trial]:
    """Each subject is measured at some of 8 times."""
    generator, columns, mean = np.random.default_rng(seed), order.columns[:, :rank], np.array([10.0, 6])[:rank]
    model = generator.normal(mean, 1.5, (subjects, rank)) @ columns.T
    is_seen = generator.permuted(np.tile(np.arange(8) < visits, (subjects, 1)), axis=1)
    data = np.where(is_seen, generator.normal(model, NOISE), np.nan)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = nd.factorize(data, rank, {1: order.argument}, pooled=0, seed=seed, tol=1e-6)
        refits = nd.bootstrap(data, fit, draws=draws, seed=seed, tol=1e-6)
    is_warned, every_cell = _has_warned(caught), dict(enumerate(np.indices(data.shape)))

    def population(refit: nd.Factorization) -> Array:
        return refit.factors[1] @ (refit.weights * refit.prior_mean)

    yield _tried("cells", model, refits.cells, is_warned)
    if rank == 1:  # a matrix of higher rank has no unique factors
        yield _tried("factors", columns / np.linalg.norm(columns), lambda: refits.factors()[1], is_warned)
    yield _tried("population", columns @ mean, lambda: refits.interval(population), is_warned)
    yield _tried("noise", NOISE, lambda: refits.interval(lambda refit: refit.noise), is_warned)
    yield _tried("new measurement", generator.normal(model, NOISE), lambda: fit.predict_interval(every_cell), is_warned)


Simulation = Callable[[int, int], Iterator[Trial]]  # of a seed and a number of draws


def _unpooled(order: str, loss: str) -> Simulation:
    return lambda seed, draws: unpooled(ORDERS[order], LOSSES[loss], seed, draws)


def _pooled(order: str, **design: int) -> Simulation:
    return lambda seed, draws: pooled(ORDERS[order], seed, draws, **design)


SIMULATIONS: dict[str, Simulation] = {
    **{f"Gaussian; {order}": _unpooled(order, "Gaussian") for order in ORDERS},
    **{f"{loss}; chain": _unpooled("chain", loss) for loss in LOSSES if loss != "Gaussian"},
    **{f"pooled; {order}": _pooled(order) for order in ORDERS},
    "pooled; chain; rank 1, 2 visits": _pooled("chain", visits=2, rank=1),
    "pooled; chain; 15 subjects, 8 visits": _pooled("chain", subjects=15, visits=8),
}


class Coverage(NamedTuple):
    share: float  # among the data sets that got no warning; NaN if all did
    error: float  # its standard error
    warned: float  # the share of data sets


def coverage(simulation: Simulation, data_sets: int, draws: int) -> dict[str, Coverage]:
    trials: dict[str, list[Trial]] = defaultdict(list)
    for seed in range(data_sets):
        for trial in simulation(seed, draws):
            trials[trial.kind].append(trial)

    def summary(own: list[Trial]) -> Coverage:
        shares = [trial.covered for trial in own if not trial.is_warned] or [np.nan]
        return Coverage(float(np.mean(shares)), float(np.std(shares) / len(shares) ** 0.5), 1 - len(shares) / len(own))

    return {kind: summary(own) for kind, own in trials.items()}


def _cell(found: Coverage | None) -> str:
    if found is None:
        return ""
    if np.isnan(found.share):
        return "warns"
    return f"{100 * found.share:.0f}" + f" (warns in {found.warned:.0%})" * (found.warned >= 0.1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=100)
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--only", default="", help="the simulations whose names hold this text")
    options = parser.parse_args()
    print(f"| Loss; order | {' | '.join(kind.capitalize() for kind in KINDS)} |\n|---|{'--:|' * len(KINDS)}")
    for name, simulation in SIMULATIONS.items():
        if options.only in name:
            found = coverage(simulation, options.data_sets, options.draws)
            print(f"| {name} | {' | '.join(_cell(found.get(kind)) for kind in KINDS)} |", flush=True)


if __name__ == "__main__":
    main()
