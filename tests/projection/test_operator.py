"""`project` as a torch operator."""

import pytest
import torch

import ndtorch as nd
from ndtorch._projection import operator_order

GRID = nd.Poset.chain(2) * nd.Poset.chain(3)
every_order = pytest.mark.parametrize("order", [None, "decreasing", "unimodal", GRID], ids=str)


def inputs():
    generator = torch.Generator().manual_seed(0)
    x, weights = torch.randn(2, 4, 6, dtype=torch.float64, generator=generator)
    return (x + 0.5).requires_grad_(), weights.exp().requires_grad_()


@every_order
@pytest.mark.parametrize("backend", ["native", "torch"])
@pytest.mark.filterwarnings("ignore:The .grad attribute")  # opcheck reads it on its own copies in torch 2.14
@pytest.mark.quick_cases(1)
def test_opcheck(order, backend):
    x, weights = inputs()
    for given in (weights, None):
        arguments = (x, given, *operator_order(order), True, "auto", backend, 5000)
        assert set(torch.library.opcheck(torch.ops.ndtorch.project, arguments).values()) == {"SUCCESS"}


@every_order
def test_vmap_and_func(order):
    x, weights = inputs()

    def project(x, weights):
        return nd.project(x, order, weights=weights)

    torch.testing.assert_close(torch.vmap(project)(x, weights), project(x, weights))
    torch.testing.assert_close(torch.vmap(project, (1, None))(x.T, weights[0]), project(x, weights[0]))
    per_row = torch.vmap(torch.func.grad(lambda *both: project(*both).square().sum(), (0, 1)))(x, weights)
    torch.testing.assert_close(per_row, torch.autograd.grad(project(x, weights).square().sum(), (x, weights)))
    assert torch.autograd.gradcheck(project, (x, weights)) and torch.autograd.gradgradcheck(project, (x, weights))


@pytest.mark.parametrize(
    ("order", "compiler"), [("increasing", "aot_eager"), (None, "aot_eager"), (GRID, "inductor")], ids=str
)
@pytest.mark.slow
def test_compile(order, compiler):
    def function(x, weights):
        return nd.project(x.T, order, 0, weights=weights.T)

    torch.compiler.reset()
    both = inputs()
    eager, traced = function(*both), torch.compile(function, fullgraph=True, backend=compiler)(*both)
    torch.testing.assert_close(traced, eager)
    torch.testing.assert_close(*(torch.autograd.grad(each.square().sum(), both) for each in (traced, eager)))
