"""What every loss must do, on every backend. A new one joins by an entry in `LOSSES`."""

import pickle

import numpy as np
import pytest
import torch

import ndtorch as nd
from ndtorch._backends import Block, Csr, Second, select_backend
from ndtorch._backends.portable import packed
from ndtorch._losses import NAMED, PUBLIC, read_loss

from .cases import LOSSES

every_loss = pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=name)
        for name, case in LOSSES.items()
        if not (callable(case.argument) or read_loss(case.argument).lacks_dispersion or name == "identity")
    ],
)


def test_every_built_in_loss_has_a_case():
    tested = {type(read_loss(case.argument)) for case in LOSSES.values()}
    assert {*(public._kind for public in PUBLIC.values()), *map(type, NAMED.values())} <= tested


def test_the_public_classes_answer_as_the_loss_that_they_name():
    identity, data = nd.losses.Poisson(), torch.tensor([1.0, 3])
    assert (identity.name, identity.expected(2), identity.allows_negative_model) == ("poisson", 2, False)
    assert identity.values(data, data[None]).sum() == 0 and nd.losses.Poisson("log").expected(0.0) == 1
    assert nd.losses.Huber(4).in_units(2) == nd.losses.Huber(2) and nd.losses.Huber.name == "huber"
    assert nd.losses.NegativeBinomial().with_dispersion(0.5).formula == ("negative-binomial", 0.5)


def cells(case, shape=(3, 4, 9), rank=3, dtype=torch.float64, device="cpu"):
    rng = np.random.default_rng(0)
    factors = [rng.uniform(0.3, 1, (2, rank, size)) for size in shape]
    factors[0] -= 0.7 * read_loss(case.argument).allows_negative_model
    model = np.einsum("tri,trj,trk->tijk", *factors)
    arrays = [case.draw(rng, case.expected(abs(model[0]))), rng.random(shape), model, *factors]
    return [torch.tensor(each, dtype=dtype, device=device) for each in arrays]


@every_loss
def test_its_value_is_half_the_deviance_and_its_derivative_is_that_values(case):
    loss, (data, _, model, *_) = read_loss(case.argument), cells(case)
    np.testing.assert_allclose(
        loss.values(data, model), case.values(data.numpy(), model.numpy()), rtol=1e-9, atol=1e-12
    )
    derivative, curvature = loss.terms(data, model)
    rise = case.values(data.numpy(), model.numpy() + 1e-6) - case.values(data.numpy(), model.numpy() - 1e-6)
    np.testing.assert_allclose(derivative, rise / 2e-6, rtol=1e-5, atol=1e-7)
    assert (curvature >= 0).all()
    np.testing.assert_allclose(loss.expected(model), case.expected(model.numpy()))


@every_loss
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("rank", [1, 5])
def test_its_kernels_agree_with_its_class(case, dtype, rank, backend, device):
    loss, engine = read_loss(case.argument), select_backend(backend, torch.device(device))
    data, weights, model, *factors = cells(case, rank=rank, dtype=dtype, device=device)
    derivative, curvature = (weights * each for each in loss.at_weights(weights).terms(data, model))
    expected = [
        (weights * loss.at_weights(weights).values(data, model)).sum((1, 2, 3)),
        torch.einsum("tijk,trj,trk->tri", derivative, *factors[1:]),
        torch.einsum("tijk,trj,trk->tri", curvature, *map(packed.products, factors[1:])),
    ]
    index = torch.ones_like(data).nonzero().T.int()
    starts = torch.arange(len(data) + 1, device=device) * data[0].numel()
    sparse = Csr(starts, torch.stack([index[1], index[2] + data.shape[1]]), data.flatten(), weights.flatten(), False)
    block, tolerance = Block(data, weights, 1.0), 1e-9 if dtype == torch.float64 else 2e-4
    assert engine.fuses(loss) == (backend != "torch")
    for found in (
        [engine.dense_loss(loss, block, factors), *engine.dense_terms(loss, block, factors, Second.HESSIAN)],
        [
            engine.sparse_loss(loss, sparse, factors[0], factors[1:]),
            *engine.sparse_terms(loss, sparse, factors[0], factors[1:], Second.HESSIAN),
        ],
    ):
        torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance, check_dtype=False)


@every_loss
def test_explained_is_beside_the_best_constant_and_it_is_saved_with_the_fit(case, tmp_path):
    data = cells(case)[0].numpy()
    fit = nd.factorize(data, 1, loss=case.argument, seed=0, restarts=1, max_iter=5, tol=0)
    least = min(case.values(data, np.full_like(data, level)).sum() for level in np.geomspace(0.02, 50, 4000))
    assert fit.loss / (1 - fit.explained) == pytest.approx(least, rel=1e-4)
    fit.save(tmp_path / "fit")
    for copy in (nd.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_array_equal(copy.expected(), fit.expected())
        np.testing.assert_array_equal(copy.transform(data), fit.transform(data))


@pytest.mark.parametrize("name", ["logit", "log"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_link_goes_on_rising_where_its_exponential_underflows(name, dtype, backend, device):
    ones = torch.ones(1, 1, 1, dtype=dtype, device=device)
    loss, engine = read_loss(LOSSES[name].argument), select_backend(backend, ones.device)
    assert engine.dense_loss(loss, Block(ones, None, 1.0), [ones, ones, -5000 * ones]).item() == pytest.approx(
        5000, abs=1.01
    )
