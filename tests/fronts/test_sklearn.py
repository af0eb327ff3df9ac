import numpy as np
import pandas
import pytest
import scipy.sparse
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from ndtorch.sklearn import NondecreasingNMF

from .. import oracles
from ..solvers.problems import planted

(SCORES, _), CURVES = planted(0, (40, 9), 2, [None, "increasing"])
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning", "ignore::ndtorch.ModelWarning")
@pytest.mark.parametrize(
    "options", [{}, {"n_components": 2, "order": "increasing"}, {"n_components": 2, "loss": "poisson"}], ids=str
)
def test_scikit_learns_own_checks(options):
    assert "failed" not in {result["status"] for result in check_estimator(NondecreasingNMF(**options))}


def test_a_search_over_a_pipeline_finds_the_rank():
    pipeline = make_pipeline(NondecreasingNMF(order="increasing", restarts=2, random_state=0), Ridge(1e-9))
    search = GridSearchCV(pipeline, {"nondecreasingnmf__n_components": [1, 2]}, cv=2).fit(CURVES, SCORES @ [1, -1])
    assert search.best_params_ == {"nondecreasingnmf__n_components": 2} and search.best_score_ > 0.99
    assert oracles.is_feasible(search.best_estimator_[0].components_.T, "increasing")


def test_sparse_input_and_pandas_output():
    model = NondecreasingNMF(2, order="increasing", random_state=0)
    scores = model.fit_transform(scipy.sparse.csr_array(CURVES))
    np.testing.assert_allclose(model.inverse_transform(scores), CURVES, atol=1e-3)
    frame = pandas.DataFrame(CURVES, index=range(100, 140)).iloc[:, ::-1]
    table = model.set_output(transform="pandas").fit_transform(frame)
    assert list(table) == ["nondecreasingnmf0", "nondecreasingnmf1"] and table.index.equals(frame.index)
    np.testing.assert_allclose(model.inverse_transform(table), frame, atol=1e-3)
