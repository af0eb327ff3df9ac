"""Modules in real models: every mode of differentiation, conversion, encoding and export."""

import numpy as np
import onnxruntime
import pytest
import scipy.optimize
import torch
from torch.autograd.functional import jacobian
from torch.func import functional_call, grad, hessian, jacfwd, jacrev, vmap

import ndtorch as nd
from ndtorch.nn import Encoder, Lattice, Monotone, NDTensor

from ..processes import script
from ..solvers.problems import N

GRID = nd.Poset.chain(2) * nd.Poset.chain(3)
RISING = ["increasing"] * 2
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")  # torch's own forward-mode rules use it


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def functions():
    lattice = Lattice(NDTensor([4, 3], 2, RISING, dtype=torch.float64), affine=True)
    torch.nn.init.constant_(lattice.raw_scale, 0.1)
    encoder = Encoder(NDTensor([4, 3, 2], 2, dtype=torch.float64))
    weights = torch.rand(6, dtype=torch.float64) + 0.1
    return {
        "chain": lambda v: v + nd.project(v - 0.3),
        "grid": lambda v: nd.project(v, GRID, weights=weights),
        "unimodal": lambda v: nd.project(v, "unimodal"),
        "weights": lambda v: nd.project(weights.flip(0), weights=v),
        "lattice": lambda v: lattice(v.reshape(3, 2)),
        "encoder": lambda v: encoder(v.reshape(3, 2)),
    }


@pytest.mark.parametrize("name", ["chain", "grid", "unimodal", "weights", "lattice", "encoder"])
def test_every_mode_of_differentiation_agrees(name):
    function, x = functions()[name], torch.rand(6, dtype=torch.float64)
    assert torch.autograd.gradcheck(function, x.clone().requires_grad_(), check_forward_ad=True)
    expected = jacobian(function, x)
    torch.testing.assert_close(jacobian(function, x, vectorize=True, strategy="forward-mode"), expected)
    for transform in (jacfwd, jacrev):
        torch.testing.assert_close(transform(function)(x), expected)

    def energy(v):
        return function(v).square().sum()

    torch.testing.assert_close(hessian(energy)(x), torch.autograd.functional.hessian(energy, x))
    batch = torch.stack([x, x.flip(0)])
    torch.testing.assert_close(vmap(grad(energy))(batch), torch.stack([jacobian(energy, row) for row in batch]))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["chain", "grid", "lattice", "encoder"])
def test_a_compiled_gradient(name):
    function, x = functions()[name], torch.rand(6, dtype=torch.float64)
    gradient = grad(lambda v: function(v).square().sum())
    torch._dynamo.reset()
    torch.testing.assert_close(torch.compile(gradient, backend="aot_eager")(x), gradient(x))


def test_away_from_ties_a_parameters_derivative_is_the_same_in_both_directions():
    x = torch.tensor([0.5, 1.0, 2.0])
    torch.testing.assert_close(jacfwd(Monotone())(x), jacrev(Monotone())(x))


def test_the_meta_device_and_half_precision():
    with torch.device("meta"):
        assert Lattice(NDTensor([4, 3], 2, RISING), affine=True)(torch.empty(5, 2)).shape == (5,)
    lattice = Lattice(NDTensor([7], 2, ["increasing"]), [range(2016, 2023)])
    years = torch.linspace(2015, 2023, 17)[:, None]
    expected = lattice(years)
    torch.testing.assert_close(lattice.bfloat16()(years).float(), expected, rtol=0.03, atol=0)


def rmse_after_training(lattice, target_of, rate, steps):
    x = torch.rand(256, 2)
    targets, optimizer = target_of(x), torch.optim.Adam(lattice.parameters(), rate)
    for _ in range(steps):
        optimizer.zero_grad()
        loss = (lattice(x) - targets).square().mean()
        loss.backward()
        optimizer.step()
    return float(loss.detach().sqrt() / targets.std())


def test_a_lattice_that_overshoots_to_zero_recovers():
    lattice = Lattice(NDTensor([5, 5], 2, RISING))
    assert rmse_after_training(lattice, lambda x: 0.01 * (0.5 + x.prod(-1)), 0.3, 600) < 0.5


@pytest.mark.parametrize(("offset", "scale"), [(0, 0.001), (-0.005, 0.01), (0, 0.05), (-1, 4), (-50, 10), (300, 1000)])
@pytest.mark.slow
def test_an_affine_lattice_learns_any_sign_and_scale_at_one_rate(offset, scale):
    lattice = Lattice(NDTensor([5, 5], 2, RISING), affine=True)
    assert rmse_after_training(lattice, lambda x: offset + scale * x.prod(-1), 0.05, 500) < 0.2


def test_an_affine_lattice_begins_at_a_fits_own_values():
    fit, x = nd.factorize(N, 2, seed=0), torch.rand(9, 3)
    expected = Lattice.from_factorization(fit)(x)
    assert Lattice.from_factorization(fit, affine=True)(x).equal(expected)
    assert Lattice(NDTensor.from_factorization(fit), affine=True)(x).equal(expected)


def test_the_encoder_is_nonnegative_least_squares_with_exact_derivatives():
    fit = nd.factorize(N, 2, [None, "increasing", None], seed=0)
    slices = torch.tensor(N) + torch.randn(N.shape, dtype=torch.float64) * 40
    basis = np.einsum("r,jr,kr->jkr", fit.weights, *fit.factors[1:]).reshape(-1, 2)
    expected = [scipy.optimize.nnls(basis, each.flatten())[0] for each in slices]
    assert np.min(expected) == 0
    np.testing.assert_allclose(Encoder(NDTensor.from_factorization(fit))(slices).detach(), expected, atol=1e-9)

    encoder = Encoder(NDTensor(N.shape, 3, dtype=torch.float64))
    names, parameters = zip(*encoder.named_parameters(), strict=True)
    assert torch.autograd.gradcheck(
        lambda x, *values: functional_call(encoder, dict(zip(names, values, strict=True)), x),
        (slices.requires_grad_(), *parameters),
    )


@pytest.fixture
def lattice():
    lattice = Lattice(NDTensor([4, 3, 1], 2, [*RISING, None]), [[9, 1, 3, 2], None, None], affine=True)
    torch.nn.init.constant_(lattice.raw_offset, -0.7)
    torch.nn.init.constant_(lattice.raw_scale, 0.1)
    return lattice


POINTS = 4 * torch.randn(50, 3, generator=torch.Generator().manual_seed(0))


def test_a_frozen_lattice_has_the_same_outputs(lattice):
    torch.testing.assert_close(lattice.freeze()(POINTS), lattice(POINTS))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")  # the exporter's own
def test_a_frozen_lattice_runs_in_onnxruntime_and_without_ndtorch(lattice, tmp_path):
    frozen, expected = lattice.freeze(), lattice(POINTS).detach()
    torch.onnx.export(frozen, (POINTS[:5],), tmp_path / "model.onnx", input_names=["x"], dynamic_shapes=[{0: "batch"}])
    (found,) = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"x": POINTS.numpy()})
    np.testing.assert_allclose(found, expected, atol=1e-5)
    torch.save((frozen, POINTS, expected), tmp_path / "model.pt")
    code = """
        import sys, torch
        sys.modules["ndtorch"] = None
        frozen, points, expected = torch.load(sys.argv[1], weights_only=False)
        print(torch.allclose(frozen(points), expected, atol=1e-5))
    """
    assert script(code, tmp_path / "model.pt").stdout == "True\n"
