"""The error on hidden cells of real data: with no order, with orders, and pooled, beside two peers."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import statsmodels.api as sm
import tensorly
from scipy.interpolate import BSpline
from tensorly.decomposition import non_negative_parafac

import ndtorch as nd

from . import hidden_cells, problems
from .harness import Row

_MASKS = 3


class Study(NamedTuple):
    name: str
    values: np.ndarray  # with the subjects first
    rank: int
    orders: dict[int, Any]
    pooled_orders: dict[int, Any]
    hide: Callable[[int], np.ndarray]  # from a seed
    baseline: Callable[[np.ndarray], np.ndarray]


def _mixed_model(at: np.ndarray, df: int, seen: np.ndarray) -> np.ndarray:
    """A cubic spline for the mean, and a random cubic for each subject."""
    at = 2 * (at - at.min()) / np.ptp(at) - 1
    fixed = BSpline.design_matrix(at, np.pad(np.quantile(at, np.linspace(0, 1, df - 2)), 3, "edge"), 3).toarray()
    random, (subject, time) = np.polynomial.legendre.legvander(at, 3), np.nonzero(~np.isnan(seen))
    result = sm.MixedLM(seen[subject, time], fixed[time], subject, random[time]).fit()
    return fixed @ result.fe_params + np.array([result.random_effects[each] for each in range(len(seen))]) @ random.T


def _mean_over_subjects(seen: np.ndarray) -> np.ndarray:
    return np.broadcast_to(np.nanmean(seen, 0), seen.shape)


def _whole_curves(values: np.ndarray, share: float, seed: int) -> np.ndarray:
    return (np.random.default_rng(seed).random(values.shape[:-1]) < share)[..., None] & ~np.isnan(values)


def _studies() -> Iterator[Study]:
    for name, shares, rank, df in (
        ("berkeley_growth", (0.8, 0.3), 3, 10),
        ("oxboys", (0.5,), 2, 6),
        ("soybean", (0.4,), 2, 8),
    ):
        table = hidden_cells.wide_table(str(problems.data_file(f"{name}.csv")))
        values, at = table.to_numpy(), table.columns.to_numpy(float)
        for share in shares:
            curve, hide = nd.Curve("increasing", df=df, at=at), partial(hidden_cells.at_random, values, share)
            title = f"{share:.0%} of {name.replace('_', ' ').capitalize()}"
            yield Study(title, values, rank, {1: "increasing"}, {1: curve}, hide, partial(_mixed_model, at, df))
    ccle, il2 = problems.ccle(), problems.il2()
    for title, problem, hide in (
        ("70% of CCLE", ccle, partial(hidden_cells.at_random, ccle.tensor, 0.7)),
        ("30% of CCLE's whole dose curves", ccle, partial(_whole_curves, ccle.tensor, 0.3)),
        ("30% of CCLE", ccle, partial(hidden_cells.at_random, ccle.tensor, 0.3)),
        ("30% of IL2", il2, partial(hidden_cells.at_random, il2.tensor, 0.3)),
    ):
        yield Study(title, problem.tensor, problem.rank, problem.orders, problem.orders, hide, _mean_over_subjects)


def _scores(study: Study, seed: int, device: str) -> dict[str, float]:
    hidden = study.hide(seed)
    seen, truth = np.where(hidden, np.nan, study.values), study.values[hidden]
    fit, mask = partial(nd.factorize, seen, study.rank, seed=0, device=device), ~np.isnan(seen)
    pooled = fit(study.pooled_orders, pooled=0)
    filled = np.where(mask, seen, np.nanmean(seen)).clip(0)
    peer = non_negative_parafac(filled, study.rank, 1000, "random", mask=mask, random_state=0)
    predictions = {
        "No order": fit().expected(),
        "Orders": fit(study.orders).expected(),
        "Pooled": pooled.expected(),
        "TensorLy": tensorly.cp_to_tensor(peer),
        "Baseline": study.baseline(seen),
    }
    cells = {
        mode: order.at[index] if isinstance(order, nd.Curve) and order.at is not None else index
        for mode, (order, index) in enumerate(zip(pooled.orders, np.nonzero(hidden), strict=True))
    }
    lower, upper = pooled.predict_interval(cells)
    errors = {name: np.sqrt(np.mean((each[hidden] - truth) ** 2)) for name, each in predictions.items()}
    return errors | {"Covered": np.mean((lower <= truth) & (truth <= upper))}


def hidden(device: str) -> Iterator[Row]:
    for study in _studies() if problems.has_real_data() else ():
        scores = [_scores(study, seed, device) for seed in range(_MASKS)]
        means = {name: np.mean([each[name] for each in scores]) for name in scores[0]}
        covered, least = means.pop("Covered"), min(means.values())
        errors = {name: f"**{error:.3g}**" if error == least else f"{error:.3g}" for name, error in means.items()}
        yield Row(
            study.name,
            np.nan,
            figures={"Hidden": study.name, "Rank": str(study.rank), **errors, "Covered": f"{covered:.0%}"},
        )
