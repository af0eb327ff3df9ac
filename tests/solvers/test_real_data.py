"""With default settings, the best losses known on real data are reached."""

import numpy as np
import pytest

import ndtorch as nd

from .. import oracles, real_data

pytestmark = pytest.mark.filterwarnings("ignore::ndtorch.ConvergenceWarning")


def rows(table):
    return [
        pytest.param(load, *row, id=f"{name} {row[0]}") for name, (load, best) in table.items() for row in best.items()
    ]


def check(problem, rank, best):
    tensor, orders, options = problem
    fit = nd.factorize(tensor, rank, orders, restarts=32, seed=0, **options)
    assert fit.loss <= 1.001 * best
    assert all(map(oracles.is_feasible, fit.factors, fit.orders))


@pytest.mark.parametrize(("load", "rank", "best"), rows(real_data.SHIPPED))
def test_shipped(load, rank, best):
    check(load(None), rank, best)


@pytest.mark.parametrize(("load", "rank", "best"), rows(real_data.EXTERNAL))
@pytest.mark.quick_cases(1)
def test_external(data_folder, load, rank, best):
    check(load(data_folder), rank, best)


@pytest.mark.slow
def test_covid(data_folder):
    tensor, orders, _ = real_data.covid(data_folder)
    fit = nd.factorize(tensor, 8, orders, seed=0)
    assert np.linalg.norm(tensor - fit.to_tensor()) <= 0.0106 * np.linalg.norm(tensor)
    assert fit.converged and oracles.is_feasible(fit.factors[1], "increasing")


def test_the_papers_table_of_factors():
    data = nd.datasets.load_mental_health()
    assert (data.tensor**2).sum() == pytest.approx(6925.26)
    fit = nd.factorize(data.tensor, 2, data.orders, restarts=32, seed=0).rescale({1: 7, 2: 1}, p=1, into=0)
    age, year, sex = fit.factors
    # The printed table is not quite the optimum. That has 4.997 for its 5.06, so a converged fit is 0.063 away.
    np.testing.assert_allclose(age.T, [[8.93, 16.77, 14.23, 13.18, 8.93], [8.28, 8.28, 5.06, 4.17, 2.53]], atol=0.065)
    printed = [[0.76, 0.75, 0.82, 0.90, 1.02, 1.25, 1.49], [0.57, 0.70, 0.78, 0.75, 1.07, 1.34, 1.78]]
    np.testing.assert_allclose(year.T, printed, atol=0.02)
    np.testing.assert_allclose(sex.T, [[0.38, 0.62], [1, 0]], atol=0.02)
