import copy
import pickle

import numpy as np
import pandas
import pytest
import torch
from scipy.interpolate import RegularGridInterpolator
from torch.nn.utils.parametrize import register_parametrization

import ndtorch as nd
from ndtorch import Poset
from ndtorch.nn import Lattice, Monotone, NDTensor

from .. import oracles
from ..solvers.problems import RISING, N, X

ORDERS = [Poset.umbrella(4, 2), "unimodal", "decreasing"]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def train(optimizer, loss, steps):
    def closure():
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    for _ in range(steps):
        optimizer.step(closure)
    return loss().item()


@pytest.mark.parametrize("order", ["increasing", "unimodal", Poset.chain(2) * Poset.chain(3)])
@pytest.mark.parametrize("nonnegative", [True, False])
def test_a_monotone_weight_trains_to_the_projection(order, nonnegative):
    layer, target = torch.nn.Linear(6, 3).double(), torch.randn(3, 6).double() + torch.tensor([-1, 0, 3, 2, 0, 0])
    register_parametrization(layer, "weight", Monotone(order, nonnegative=nonnegative))
    layer.weight = torch.zeros(3, 6).double()  # all tied, and all zero
    train(torch.optim.SGD(layer.parameters(), 0.1), lambda: ((layer.weight - target) ** 2).sum(), 150)
    torch.testing.assert_close(layer.weight, nd.project(target, order, nonnegative=nonnegative))


@pytest.mark.parametrize("name", ["SGD", "Adam", "AdamW", "RMSprop", "LBFGS"])
def test_any_optimizer_keeps_it_feasible(name):
    module, target = NDTensor(N.shape, 2, ORDERS), torch.randn(N.shape)

    def loss():
        assert all(map(oracles.is_feasible, module.factors, ORDERS)) and (module.weights >= 0).all()
        return ((module.to_tensor() - target) ** 2).mean()

    assert loss() > train(getattr(torch.optim, name)(module.parameters(), lr=0.05), loss, 8)


def test_a_module_from_a_fit_leaves_its_ties_and_zeros():
    flat = np.ones(X.shape) * [0, 0, 9]
    fit = nd.factorize(flat, 1, RISING, seed=0)
    fit.factors[0][:], fit.factors[2][:2] = 0.5, 0
    module, target = (
        NDTensor.from_factorization(fit),
        torch.tensor(oracles.model([0.1], [np.arange(1.0, n + 1)[:, None] for n in X.shape]).numpy()),
    )
    np.testing.assert_allclose(module.to_tensor().detach(), fit.to_tensor())
    assert (
        train(torch.optim.Adam(module.parameters(), 0.02), lambda: ((module.to_tensor() - target) ** 2).mean(), 250)
        < 1e-5
    )
    assert all((factor.diff(dim=0) > 0).all() and (factor > 0).all() for factor in module.factors)
    assert fit.factors[2][0] == 0


def test_at_a_fit_the_gradient_vanishes():
    data = torch.tensor(N)
    module = NDTensor.from_factorization(nd.factorize(data, 2, ORDERS, tol=1e-15, seed=0))
    loss = ((module.to_tensor() - data) ** 2).sum()
    assert max(each.abs().max() for each in torch.autograd.grad(loss, list(module.parameters()))) < 1e-5 * loss


def test_lookup():
    module = NDTensor(N.shape, 3, ORDERS)
    whole, cells = module.to_tensor(), torch.tensor([[0, 1, 2], [3, -1, 0]])
    torch.testing.assert_close(module(cells), whole[*cells.T])
    torch.testing.assert_close(module(cells[:, :1], torch.arange(5), 1), whole[cells[:, 0], :, 1])
    for key in ((1, 2, 0), (slice(1, 3), ..., 2), (cells[:, 0], slice(None), cells[:, 2])):
        torch.testing.assert_close(module[key], whole[key])
    huge = NDTensor((10_000,) * 4, 2, {0: "increasing"})
    assert huge[9999, 5, 5, 5] >= huge(0, 5, 5, 5) > 0
    with pytest.raises(ValueError, match="give 3 indices"):
        module(cells[:, :2])
    with pytest.raises(TypeError, match="integers"):
        module(cells.float())


def test_a_lattice_interpolates_and_is_monotone():
    knots = [[0, 1, 5, 6], [9, 7, 3, 2, 0], None]
    lattice = Lattice(NDTensor(N.shape, 3, RISING, dtype=torch.float64), knots)
    x = torch.rand(200, 3).double() * torch.tensor([6, 9, 1])
    expected = RegularGridInterpolator([*knots[:2], [0, 0.5, 1]], lattice.tensor.to_tensor().detach().numpy())(
        x.numpy()
    )
    np.testing.assert_allclose(lattice(x).detach(), expected)
    assert torch.autograd.gradcheck(lattice, x[:3].requires_grad_())
    for mode, sign in enumerate([1, -1, 1]):
        path = x[:20, None].repeat(1, 300, 1)
        path[..., mode] = torch.linspace(-2, 11, 300)
        assert (sign * lattice(path).diff() >= 0).all()
    with pytest.raises(ValueError, match=r"knots\[0\] must be 4 distinct"):
        Lattice(lattice.tensor, {0: [1, 1, 2, 3]})


def test_a_lattice_takes_its_knots_from_numeric_labels():
    frame = pandas.DataFrame(N[..., 0], [40, 10, 30, 20])
    fit = nd.factorize(frame, 1, ["unimodal", "increasing"], seed=0)
    assert Lattice.from_factorization(fit)(torch.tensor([30.0, 2])).item() == pytest.approx(fit.to_tensor()[2, 2])


def test_state_dict_copies_and_conversions():
    def make():
        return Lattice(NDTensor(N.shape, 2, ORDERS))

    module, other, x = make(), make(), torch.rand(7, 3)
    other.load_state_dict(module.state_dict())
    for twin in (other, copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert torch.equal(twin(x), module(x))
    torch.testing.assert_close(other.to(torch.float64)(x.double()).float(), module(x))
    assert other.to("meta").tensor.to_tensor().is_meta


@pytest.mark.slow
def test_compiled_modules_give_the_same_gradients():
    module, x = Lattice(NDTensor(N.shape, 2, ORDERS)), torch.rand(7, 3)
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    eager, traced = (torch.autograd.grad(each(x).sum(), list(module.parameters())) for each in (module, compiled))
    torch.testing.assert_close(traced, eager)
