import numpy as np
import pandas
import pytest
import scipy.sparse
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator

from ndtorch.sklearn import NondecreasingNMF, held_out_score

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


def planted_rows(noise=0.05):
    rng = np.random.default_rng(0)
    components = np.cumsum(rng.random((3, 20)) ** 6, 1)
    scores = rng.random((90, 3)) ** 2
    return scores @ components + noise * rng.normal(size=(90, 20)), scores, components


def test_a_grid_search_by_held_out_score_finds_the_rank():
    estimator = NondecreasingNMF(order="increasing", restarts=2, random_state=0, tol=1e-5)
    search = GridSearchCV(estimator, {"n_components": [1, 2, 3, 6, 9]}, scoring=held_out_score, cv=3).fit(
        planted_rows()[0]
    )
    assert search.best_params_ == {"n_components": 3}
    assert -search.best_score_ == pytest.approx(0.05**2, rel=0.6)


def test_held_out_score_is_alike_for_sparse_data_and_pipelines():
    X = planted_rows()[0].clip(0.5) - 0.5
    pipeline = make_pipeline(FunctionTransformer(np.sqrt), NondecreasingNMF(2, random_state=0)).fit(X)
    assert held_out_score(pipeline, X) == pytest.approx(
        held_out_score(pipeline[-1], scipy.sparse.coo_array(np.sqrt(X)))
    )


def test_a_start_known_rows_signs_and_pooling():
    X, W, H = planted_rows(0)
    started = NondecreasingNMF(3, init="custom", restarts=1)
    started.fit_transform(X, W=W, H=H)
    np.testing.assert_allclose(
        np.sort(started.components_, 0), np.sort(H / np.linalg.norm(H, axis=1)[:, None], 0), atol=1e-6
    )
    with pytest.raises(ValueError, match="both W and H"):
        started.fit(X)
    np.testing.assert_allclose(NondecreasingNMF(3, known=H).fit_transform(X), W, atol=1e-8)
    np.testing.assert_allclose(NondecreasingNMF(3, known=H, signed=[0]).fit_transform(-X), -W, atol=1e-8)
    pooled = NondecreasingNMF(3, pooled=True, random_state=0).fit(planted_rows()[0])
    rebuilt = pooled.inverse_transform(pooled.transform(np.where(np.arange(20) == 19, X, np.nan)))
    assert abs(rebuilt - X).mean() < 0.5 * abs(X.mean(0) - X).mean()
