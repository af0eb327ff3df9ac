"""The error on hidden cells of real data: with no order, with orders, and pooled, beside peers."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas
import tensorly
from tensorly.decomposition import non_negative_parafac

import ndtorch as nd

from . import hidden_cells, predictors, problems
from .harness import Row

_MASKS = 3
_OLD_CHILDREN = 150  # from whom both sides learn


class Study(NamedTuple):
    name: str
    values: np.ndarray  # with the subjects first
    rank: int
    orders: dict[int, Any]
    pooled_orders: dict[int, Any]
    hide: Callable[[int], np.ndarray]  # from a seed
    baseline: Callable[[np.ndarray], np.ndarray]
    strong_peer: Callable[[np.ndarray], np.ndarray]
    covariates: np.ndarray | None = None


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
            curve, hide = nd.Curve("increasing", df="auto", at=at), partial(hidden_cells.at_random, values, share)
            title = f"{share:.0%} of {name.replace('_', ' ').capitalize()}"
            others = partial(predictors.mixed_model, at, df), partial(predictors.gaussian_process, at)
            study = Study(title, values, rank, {1: "increasing"}, {1: curve}, hide, *others)
            yield study
            if (name, share) == ("berkeley_growth", 0.8):
                is_girl = table.index.str.startswith("girl").astype(float)[:, None]
                yield study._replace(name=f"{title}; pooled, with sex as a covariate", covariates=is_girl)
    ccle, il2 = problems.ccle(), problems.il2()
    for title, problem, hide in (
        ("70% of CCLE", ccle, partial(hidden_cells.at_random, ccle.tensor, 0.7)),
        ("30% of CCLE's whole dose curves", ccle, partial(_whole_curves, ccle.tensor, 0.3)),
        ("30% of CCLE", ccle, partial(hidden_cells.at_random, ccle.tensor, 0.3)),
        ("30% of IL2", il2, partial(hidden_cells.at_random, il2.tensor, 0.3)),
    ):
        others = predictors.mean_over_subjects, predictors.gradient_boosting
        yield Study(title, problem.tensor, problem.rank, problem.orders, problem.orders, hide, *others)


def _scores(study: Study, seed: int, device: str) -> dict[str, float]:
    hidden = study.hide(seed)
    seen, truth = np.where(hidden, np.nan, study.values), study.values[hidden]
    fit, mask = partial(nd.factorize, seen, study.rank, seed=0, device=device), ~np.isnan(seen)
    pooled = fit(study.pooled_orders, pooled=0, covariates=study.covariates)
    filled = np.where(mask, seen, np.nanmean(seen)).clip(0)
    peer = non_negative_parafac(filled, study.rank, 1000, "random", mask=mask, random_state=0)
    predictions = {
        "No order": fit().expected(),
        "Orders": fit(study.orders).expected(),
        "Pooled": pooled.expected(),
        "TensorLy": tensorly.cp_to_tensor(peer),
        "Baseline": study.baseline(seen),
        "Gaussian process, or boosting": study.strong_peer(seen),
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


def _of_new_children(visits: pandas.DataFrame, seed: int, device: str) -> list[float]:
    """The errors of ndtorch and of two mixed models, and the share within ndtorch's 90% intervals."""
    is_old = visits.child.isin(visits.child.unique()[:_OLD_CHILDREN])
    seen = visits[~is_old].sample(frac=1, random_state=seed).groupby("child").head(3)
    hidden = visits[~is_old].drop(seen.index)
    old, new = (nd.from_frame(each, ["child", "age"], "height", repeats="mean") for each in (visits[is_old], seen))
    fit = nd.factorize(old, 2, {"age": nd.Curve("increasing", df="auto")}, pooled="child", seed=0, device=device)
    curves = fit.with_subjects(new)
    predictions = [curves.predict(hidden)]
    table = pandas.concat([visits[is_old], seen, hidden.assign(height=np.nan)]).groupby(["child", "age"]).height.mean()
    table = table.unstack()
    cells = table.index.get_indexer(hidden.child), table.columns.get_indexer(hidden.age)
    for degree in (1, 2):
        predictions.append(
            predictors.mixed_model(table.columns.to_numpy(), 8, table.to_numpy(), degree, _OLD_CHILDREN)[cells]
        )
    lower, upper = curves.predict_interval(hidden)
    errors = [np.sqrt(np.mean((each - hidden.height) ** 2)) for each in predictions]
    return [*errors, np.mean((lower <= hidden.height) & (hidden.height <= upper))]


def new_subjects(device: str) -> Iterator[Row]:
    if problems.has_real_data():
        visits = pandas.read_csv(problems.data_file("smocc.csv")).dropna()
        *errors, covered = np.mean([_of_new_children(visits, seed, device) for seed in range(_MASKS)], 0)
        names = "ndtorch", "Mixed model, random line", "Mixed model, random parabola"
        cells = {
            name: f"**{each:.3g}**" if each == min(errors) else f"{each:.3g}"
            for name, each in zip(names, errors, strict=True)
        }
        title = "SMOCC children, from three visits each"
        yield Row(title, np.nan, figures={"New": title, **cells, "Covered": f"{covered:.0%}"})
