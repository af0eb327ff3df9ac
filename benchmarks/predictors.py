"""Peers that predict a table's hidden cells. Each takes the table with NaN in those, and its subjects first."""

import warnings

import numpy as np
import scipy.optimize
from scipy.interpolate import BSpline


def _standard(at: np.ndarray) -> np.ndarray:
    return 2 * (at - at.min()) / np.ptp(at) - 1


def mixed_model(
    at: np.ndarray, df: int, seen: np.ndarray, degree: int = 3, learned_from: int | None = None
) -> np.ndarray:
    """A cubic spline for the mean, and a random polynomial for each subject, by statsmodels.

    Its parameters come from the first `learned_from` subjects, or from all. Each gets its best linear predictor.
    """
    import statsmodels.api as sm

    at = _standard(at)
    fixed = BSpline.design_matrix(at, np.pad(np.quantile(at, np.linspace(0, 1, df - 2)), 3, "edge"), 3).toarray()
    random, (subject, time) = np.polynomial.legendre.legvander(at, degree), np.nonzero(~np.isnan(seen[:learned_from]))
    with warnings.catch_warnings(action="ignore"):  # that a variance is at its bound
        result = sm.MixedLM(seen[subject, time], fixed[time], subject, random[time]).fit()
    mean, covariance = fixed @ result.fe_params, random @ np.asarray(result.cov_re) @ random.T

    def curve(row: np.ndarray) -> np.ndarray:
        own = ~np.isnan(row)
        noisy = covariance[np.ix_(own, own)] + result.scale * np.eye(own.sum())
        return mean + covariance[:, own] @ np.linalg.solve(noisy, (row - mean)[own])

    return np.array([curve(row) for row in seen])


def gaussian_process(at: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """A shared Matérn 5/2 mean, and a line and a Matérn 5/2 deviation per subject, by marginal likelihood."""
    at, is_seen = _standard(at), ~np.isnan(seen)
    centre, spread = np.nanmean(seen), np.nanstd(seen)
    values, distances = np.nan_to_num((seen - centre) / spread), abs(at[:, None] - at)
    pairs, identity = is_seen[:, :, None] & is_seen[:, None, :], np.eye(len(at))

    def matern(size: float, length: float) -> np.ndarray:
        scaled = np.sqrt(5) * distances / length
        return size**2 * (1 + scaled + scaled**2 / 3) * np.exp(-scaled)

    def solve(logarithms: np.ndarray) -> tuple[float, np.ndarray]:
        """Twice the negative log-likelihood, and the predictions. Given the mean, subjects are independent."""
        size, length, own_size, own_length, intercept, slope, noise = np.exp(logarithms[:7])
        shared, line = matern(size, length), intercept + logarithms[7] * at
        own = matern(own_size, own_length) + np.outer(line, line) + slope**2 * np.outer(at, at)
        covariances = np.where(pairs, own + noise**2 * identity, identity)
        precisions = np.linalg.inv(covariances) * pairs
        system, pull = identity + shared @ precisions.sum(0), np.einsum("sij,sj->i", precisions, values)
        mean = np.linalg.solve(system, shared @ pull)
        weights = np.einsum("sij,sj->si", precisions, values - mean)
        misfit = (weights * values).sum() + np.linalg.slogdet(covariances)[1].sum() + np.linalg.slogdet(system)[1]
        return misfit, centre + spread * (mean + weights @ own)

    start = np.append(np.log([1, 1, 0.1, 0.7, 0.2, 0.1, 0.05]), 0.0)
    return solve(scipy.optimize.minimize(lambda x: solve(x)[0], start, method="L-BFGS-B", bounds=[(-7, 3)] * 8).x)[1]


def gradient_boosting(seen: np.ndarray) -> np.ndarray:
    """scikit-learn's, on a cell's indices and on the means of the other cells in each slice and fibre through it."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    is_seen, values = ~np.isnan(seen), np.nan_to_num(seen)
    features, modes = list(np.indices(seen.shape)), range(seen.ndim)
    for axes in [(mode,) for mode in modes] + [tuple(set(modes) - {mode}) for mode in modes]:
        counts = is_seen.sum(axes, keepdims=True) - is_seen
        features.append((values.sum(axes, keepdims=True) - values) / np.where(counts > 0, counts, np.nan))
    table = np.stack(features, -1).reshape(seen.size, -1)
    model = HistGradientBoostingRegressor(max_iter=1000, early_stopping=True, random_state=0)
    return model.fit(table[is_seen.ravel()], seen[is_seen]).predict(table).reshape(seen.shape)


def mean_over_subjects(seen: np.ndarray) -> np.ndarray:
    return np.broadcast_to(np.nanmean(seen, 0), seen.shape)
