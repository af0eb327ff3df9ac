"""Every backend's contractions over cells, against autograd on the plain formula."""

import decimal

import numpy as np
import pytest
import torch

from ndtorch._backends import Block, Csr, Second, host_backend, select_backend
from ndtorch._backends.portable import blocks, packed
from ndtorch._losses import read_loss

from .. import oracles

BETAS = [-1.0, 0.0, 1e-9, 0.5, 1.0, 1 + 1e-9, 1.3, 1.5, 2.0, 3.0]


def problem(shape, rank, beta, dtype, device):
    generator = torch.Generator().manual_seed(0)
    data, weights = torch.rand(2, *shape, generator=generator, dtype=dtype).exp() ** 3 / 5
    data.view(-1)[::7], weights.view(-1)[::5] = 0 if beta > 0.1 else 1, 0
    factors = [0.2 + torch.rand(2, rank, size, generator=generator, dtype=dtype) for size in shape]
    return data.to(device), weights.to(device), [factor.to(device) for factor in factors]


def as_csr(data, weights):
    _, outer, inner = data.shape
    others = torch.stack(torch.meshgrid(torch.arange(outer), outer + torch.arange(inner), indexing="ij")).flatten(1)
    starts, others = torch.arange(len(data) + 1) * outer * inner, others.repeat(1, len(data)).int()
    return Csr(starts.to(data.device), others.to(data.device), data.flatten(), weights.flatten(), False)


def expected(beta, data, weights, factors):
    """The loss, its gradient in the first factor, and the packed second derivative within each row."""
    own, outer, inner = (factor.cpu().double() for factor in factors)
    model = torch.einsum("sri,sra,srb->siab", own, outer, inner).requires_grad_()
    loss = (weights.cpu() * oracles.divergence(round(beta, 3), data.cpu().double(), model)).sum((1, 2, 3))
    (derivative,) = torch.autograd.grad(loss.sum(), model, create_graph=True)
    (second_derivative,) = torch.autograd.grad(derivative.sum(), model)
    contract = "siab,sra,srb->sri"
    curvature = torch.einsum(contract, second_derivative, packed.products(outer), packed.products(inner))
    return loss.detach(), torch.einsum(contract, derivative.detach(), outer, inner), curvature


def check(backend, device, storage, beta, dtype, shape, rank):
    data, weights, factors = problem(shape, rank, beta, dtype, device)
    engine, loss = select_backend(backend, torch.device(device)), read_loss(beta)
    if storage == "dense":
        given, total, terms = (loss, Block(4 * data, weights, 0.25), factors), engine.dense_loss, engine.dense_terms
    else:
        given = (loss, as_csr(data, weights), factors[0], factors[1:])
        total, terms = engine.sparse_loss, engine.sparse_terms
    rtol = 1e-8 if dtype == torch.float64 else 1e-5
    value, gradient, curvature = expected(beta, data, weights, factors)
    (derivative, second_derivative), (numerator, denominator) = (
        terms(*given, Second.HESSIAN),
        terms(*given, Second.MAJORANT),
    )
    torch.testing.assert_close(
        terms(*given, Second.DIAGONAL)[1], second_derivative[:, : derivative.shape[1]], rtol=1e-4, atol=1e-6
    )
    atol = 10 * rtol * float(denominator.max())
    np.testing.assert_allclose(total(*given).cpu(), value, rtol)
    np.testing.assert_allclose(derivative.cpu(), gradient, 0, atol)
    np.testing.assert_allclose((denominator - numerator).cpu(), gradient, 0, atol)
    if 1 <= beta <= 2:  # elsewhere it is raised to the Fisher information
        np.testing.assert_allclose(second_derivative.cpu(), curvature, 100 * rtol, atol)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("beta", BETAS)
def test_divergences_and_their_derivatives(backend, device, storage, beta, dtype):
    check(backend, device, storage, beta, dtype, (2, 2, 11) if backend == "triton" else (19, 3, 141), 3)


@pytest.mark.parametrize("backend", ["native", "triton"], indirect=True)
@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize(
    ("shape", "rank"), [((1, 1, 1), 1), ((2, 1, 1100), 8), ((3, 2, 9), 9), ((1, 3, 8), 17)], ids=str
)
@pytest.mark.quick_cases(2)
def test_ranks_and_sizes_at_the_edges_of_a_vector(backend, device, storage, shape, rank):
    check(backend, device, storage, 1.0, torch.float64, shape, rank)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("beta", [0.5, 1.0, 1.5])
def test_a_model_far_from_the_data_has_a_finite_loss(backend, device, beta, dtype):
    data = torch.tensor([[[1000.0, 1e-30, 0.0, 5.0]]], dtype=dtype, device=device)
    model = torch.tensor([[[1e-36 if beta >= 1 else 1e-20, 1e3, 0.0, 5.0]]], dtype=dtype, device=device)
    ones = torch.ones_like(model[..., :1])
    found = select_backend(backend, data.device).dense_loss(
        read_loss(beta), Block(data, None, 1.0), [ones, ones, model]
    )
    assert found.item() == pytest.approx(oracles.divergence(beta, data.double(), model.double()).sum().item(), 1e-5)


@pytest.mark.parametrize("x", [1e-290, 1e-9, 0.99, 1.0, 1.41, 7e12, 1e290])
def test_the_compiled_poisson_loss_is_right_to_rounding(x):
    models = [x * ratio for ratio in (1e-15, 0.5, 0.667, 0.7, 1 - 1e-4, 1 + 1e-7, 1.42, 1.499, 2.0, 1e15)]
    data, ones = torch.tensor([[[x]]], dtype=torch.float64), torch.ones(len(models), 1, 1, dtype=torch.float64)
    factors = [ones, ones, torch.tensor(models, dtype=torch.float64).view(ones.shape)]
    found = host_backend().dense_loss(read_loss(1.0), Block(data, None, 1.0), factors)
    for value, model in zip(found.tolist(), models, strict=True):
        with decimal.localcontext(prec=60):
            datum, mean = decimal.Decimal(x), decimal.Decimal(model)
            exact = float(datum * (datum / mean).ln() - datum + mean)
        assert abs(value - exact) <= 1e-15 * (exact + abs(x - model))


@pytest.mark.parametrize("count", [0, 100, 40_000])
def test_cells_are_sorted_stably(backend, device, count):
    keys, values = np.random.default_rng(0).integers(1, 50, count), np.arange(count, dtype=np.float32)
    for given in (keys, np.sort(keys)):
        starts, sort = select_backend(backend, torch.device(device)).sorting(torch.tensor(given, device=device), 52)
        assert starts.tolist() == np.searchsorted(np.sort(keys), range(53)).tolist()
        assert sort(torch.tensor(values, device=device)).tolist() == np.argsort(given, kind="stable").tolist()


def test_the_deterministic_sum_for_devices_is_a_scatter_add():
    generator = torch.Generator().manual_seed(0)
    values, index = torch.randn(2, 3, 40, generator=generator), torch.randint(7, (2, 3, 40), generator=generator)
    torch.testing.assert_close(blocks.add_by_sorting(values, index, 7), blocks.add_at(values, index, 7))
