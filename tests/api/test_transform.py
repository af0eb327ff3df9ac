"""`transform` solves the fit's own problem; and the other things that a fit can say of itself."""

import numpy as np
import pandas
import pytest
import scipy.optimize
import scipy.sparse
import torch

import ndtorch as nd

from .. import oracles
from ..solvers.problems import N, X

COUNTS = np.random.default_rng(0).poisson(X) * 1.0
STORAGES = {
    "dense": (COUNTS, {}),
    "sparse": (torch.tensor(COUNTS).to_sparse(), {}),
    "stored": (torch.tensor(COUNTS).to_sparse(), {"absent": "missing"}),
}


@pytest.mark.parametrize(
    "penalties", [{}, {"l1": 0.5}, {"l1": [0.3, 0, 0], "l2": [0, 1, 3]}], ids=["none", "l1", "mixed"]
)
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("loss", ["gaussian", "poisson", 1.5])
@pytest.mark.quick_cases(2)
def test_the_training_data_give_the_fitted_scores(tmp_path, loss, storage, penalties):
    data, options = STORAGES[storage]
    fit = nd.factorize(
        data, 2, {1: "increasing"}, loss=loss, restarts=1, seed=0, tol=1e-11, max_iter=9000, **options, **penalties
    )
    fit.rescale(3, p=1).save(tmp_path / "fit")
    for each in (fit, nd.load(tmp_path / "fit")):
        np.testing.assert_allclose(each.transform(data, **penalties), each.factors[0] * (each.weights > 0), atol=2e-3)


def test_the_pitfalls():
    data = scipy.sparse.csr_array([[1, 2, 0], [2, 0, 6], [0, 6, 9]])
    np.testing.assert_allclose(
        nd.factorize(data, 1, absent="missing", seed=0).transform(data)[:, 0], [0.267, 0.535, 0.802], atol=1e-3
    )
    outer = np.outer([1, 2, 3, 4], [1, 2, 3])
    assert nd.factorize(outer, 1, l1=2, seed=0).transform(outer, l1=2)[0, 0] == pytest.approx(0.168, abs=1e-3)
    frame = pandas.DataFrame(N[..., 0], list("abcd"), list("vwxyz"))
    fit = nd.factorize(frame, 2, seed=0)
    np.testing.assert_allclose(fit.transform(frame.loc["b"]), fit.transform(N[1, :, 0]))
    with pytest.raises(ValueError, match="transform does not take init"):
        fit.transform(frame, init="als")


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_a_column_that_no_component_reaches_is_left_out(container, dtype):
    new, seen = (COUNTS[..., 2] + 1).astype(dtype), np.arange(5) != 1
    fit = nd.factorize(new * seen, 2, loss="poisson", seed=0)
    np.testing.assert_allclose(fit.transform(container(new)), fit.transform(new, mask=seen), atol=2e-3)


@pytest.mark.slow
def test_transform_in_a_compiled_function():
    fit, data = nd.factorize(torch.tensor(N), 2, seed=0), torch.tensor(N)
    torch.testing.assert_close(
        torch.compile(lambda x: fit.transform(x) * 2, backend="aot_eager")(data), 2 * fit.transform(data)
    )


def absolute(data, model):
    return ((data - model) ** 2 + 0.1).sqrt()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("loss", [2, 1, 0, absolute])
def test_relative_error_and_explained(tmp_path, loss, weighted):
    weights = np.random.default_rng(0).integers(0, 3, N.shape) if weighted else np.ones(N.shape)
    nd.factorize(N, 1, loss=loss, cell_weights=weights, restarts=2, seed=0).save(tmp_path / "fit")
    fit, ones = nd.load(tmp_path / "fit"), [np.ones((size, 1)) for size in N.shape]
    constant = scipy.optimize.minimize_scalar(
        lambda level: oracles.loss(N, ([level], ones), loss, weights).item(), bounds=(0.1, 50)
    )
    assert fit.explained == pytest.approx(1 - fit.loss / constant.fun, abs=1e-6)
    assert fit.relative_error == pytest.approx(
        np.sqrt((weights * (N - fit.to_tensor()) ** 2).sum() / (weights * N**2).sum())
    )
    assert f"relative error {fit.relative_error:.4g}, explained {fit.explained:.2%}" in repr(fit)


def test_inverse_transform_and_other_arrays():
    fit = nd.factorize(N, 2, seed=0)
    for each in (fit, fit.to("cpu"), fit.to("cpu").numpy()):
        assert torch.is_tensor(each.weights) == torch.is_tensor(each.restarts[1].factors[0]) and each.loss == fit.loss
        np.testing.assert_allclose(each.inverse_transform(fit.factors[1], 1), fit.to_tensor())
        np.testing.assert_allclose(each.inverse_transform(torch.tensor(fit.factors[2][1]), -1), fit.to_tensor()[..., 1])
    assert torch.is_tensor(fit.to("cpu").weights) and isinstance(fit.to("cpu").numpy().weights, np.ndarray)
    with pytest.raises(ValueError, match=r"scores must have shape \(slices, 2\)"):
        fit.inverse_transform(np.ones((2, 3)))
