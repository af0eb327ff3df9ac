"""`Lattice.from_data`: monotone whatever its parameters, able to learn, and at home among torch's tools."""

import copy
import io
import pickle

import numpy as np
import pandas
import pytest
import torch

import ndtorch as nd

from_data = nd.nn.Lattice.from_data
DIAMOND = nd.Poset(4, [(0, 1), (0, 2), (1, 3), (2, 3)])


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def train(model, x, y, steps, rate=0.01):
    optimizer = torch.optim.Adam(model.parameters(), rate)
    for _ in range(steps):
        optimizer.zero_grad()
        (model(x) - y).square().mean().backward()
        optimizer.step()
    return (model(x) - y).detach().square().mean(0).sqrt()


def mixed(**options):
    """Rising, falling, free, a poset, a falling code and a free code, with some missing values."""
    x = torch.cat([torch.randn(200, 3), torch.randint(4, (200, 3))], 1).double()
    x[torch.rand(x.shape) < 0.05] = torch.nan
    orders = ["increasing", "decreasing", None, DIAMOND, "decreasing", None]
    return from_data(x, torch.randn(200, 2), orders, categorical=[3, 4, 5], **options), x


def scrambled(model, size):
    for parameter in model.parameters():
        torch.nn.init.normal_(parameter, 0, size)
    return model


@pytest.mark.parametrize("size", [0.1, 1, 30])
@pytest.mark.parametrize("options", [{}, {"bounds": (-1, 2), "rank": 3, "knots": 5}, {"rank": 1, "bounds": (0, None)}])
def test_it_is_monotone_whatever_its_parameters(size, options):
    model, x = mixed(**options)
    scrambled(model, size)

    def at(feature, values):
        moved = x.repeat(len(values), 1, 1)
        moved[..., feature] = torch.as_tensor(values, dtype=x.dtype)[:, None]
        return model(moved).detach()

    slack = 1e-12 * model(x).abs().max()
    assert (at(0, torch.linspace(-5, 5, 101)).diff(dim=0) >= -slack).all()
    assert (at(1, torch.linspace(-5, 5, 101)).diff(dim=0) <= slack).all()
    assert (at(4, range(4)).diff(dim=0) <= slack).all()
    assert all((at(3, edge).diff(dim=0) >= -slack).all() for edge in DIAMOND.edges.T.tolist())
    low, high = options.get("bounds", (-np.inf, None))
    assert model(x).shape == (200, 2) and low <= model(x).min() <= model(x).max() <= (high or np.inf)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-4, 0), (1e5, -3e6)])
@pytest.mark.quick_cases(1)
def test_two_drugs_that_act_independently_at_any_scale(scale, shift):
    x = torch.rand(600, 2, dtype=torch.float64)
    y = shift + scale * (x.sum(1) - x.prod(1) + 0.01 * torch.randn(600))
    assert train(from_data(x, y, ["increasing"] * 2), x, y, 400) < 0.012 * scale


@pytest.mark.slow
def test_fifty_features_train_at_the_same_rate():
    x = torch.rand(2000, 50)
    y = (x * torch.linspace(0, 1, 50)).sum(1) + 3 * x[:, 0] * x[:, 1]
    assert train(from_data(x, y, ["increasing"] * 50), x, y, 500) < 0.2  # main effects alone would leave 0.25


def test_a_missing_value_and_each_category_get_their_own_effect():
    x = torch.stack([torch.rand(300), torch.randint(3, (300,))], 1)
    x[:60, 0] = torch.nan
    y = torch.where(x[:, 0].isnan(), -2, x[:, 0]) + torch.tensor([0.0, 2, 1])[x[:, 1].long()]
    model = from_data(x, y, {0: "increasing"}, categorical=[1])
    assert train(model, x, y, 300) < 0.05
    unseen = model(torch.tensor([[0.5, code] for code in (torch.nan, 3, -1, 0.5)]))
    assert (unseen == unseen[0]).all() and unseen.isfinite().all()


def test_a_frame_is_read_by_name():
    sizes = pandas.Categorical(["L", "S", "M", None] * 10, ["S", "M", "L"], ordered=True)
    frame = pandas.DataFrame({"age": np.arange(40.0) ** 2, "size": sizes, "rooms": [1, 2, 5, 2] * 10})
    model = from_data(frame, frame.age, {"age": "increasing", "size": nd.Poset.chain(["L", "M", "S"])}, knots=5)
    knots = model._evaluation.knots
    assert knots[2, :4].tolist() == [1, 2, 5, np.inf] and knots[0, [0, 2, 4]].tolist() in (
        [0, n * n, 39**2] for n in (19, 20)
    )
    assert (scrambled(model, 1)(torch.tensor([[9.0, code, 2] for code in range(3)])).diff() <= 0).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"orders": ["unimodal", None]}, "keeps no other shape"),
        ({"orders": [DIAMOND, None]}, "listed in categorical"),
        ({"categorical": [0]}, "integer codes"),
        ({"orders": [None, nd.Poset.chain(2)], "categorical": [1]}, "code 2"),
        ({"y": [1.0, 2]}, "3 rows"),
        ({"y": [1, 2, np.inf]}, "infinite"),
        ({"bounds": (1, 0)}, "low end"),
        ({"bounds": 3}, "low, high"),
        ({"X": [[np.nan, 1]] * 3}, "feature 0 must have a value"),
        ({"X": pandas.DataFrame({"a": list("xyz"), "b": 1})}, "cat.codes"),
        ({"knots": 1}, "knots"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        from_data(**{"X": [[0.5, 0], [1, 1], [2, 2]], "y": [1.0, 2, 3], "orders": None} | changes)


def test_copies_pickles_and_states():
    model, x = mixed(bounds=(-3, 3))
    expected, file = scrambled(model, 0.3)(x), io.BytesIO()
    torch.save(model.freeze(), file)
    assert b"ndtorch" not in file.getvalue() and not list(model.freeze().parameters())
    file.seek(0)
    other = mixed(bounds=(-3, 3))[0]
    other.load_state_dict(model.state_dict())
    for each in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), torch.load(file, weights_only=False), other):
        torch.testing.assert_close(each(x), expected)
    assert model(x.float()).dtype == torch.float32 and model(x[0]).shape == (2,) and model(x[:0]).shape == (0, 2)


def test_gradients_in_the_inputs_and_under_torch_func():
    x = torch.rand(20, 3, dtype=torch.float64)
    model = from_data(x, x.sum(1), ["increasing", "decreasing", None])
    assert torch.autograd.gradcheck(model, (0.2 + 0.6 * torch.rand(4, 3, dtype=torch.float64)).requires_grad_())
    parameters = dict(model.named_parameters())
    by_func = torch.func.grad(lambda own: torch.func.functional_call(model, own, x).sum())(parameters)
    model(x).sum().backward()
    torch.testing.assert_close(by_func, {name: each.grad for name, each in parameters.items()})
    torch.testing.assert_close(torch.func.vmap(model)(x), model(x))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_it_compiles_exports_and_trains_in_parallel(tmp_path):
    import onnxruntime

    model, x = mixed(bounds=(-3, 3))
    model, x = scrambled(model, 0.3).float(), x.float()
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(*(torch.autograd.grad(each(x).sum(), model.parameters()) for each in (compiled, model)))
    torch.onnx.export(model.freeze(), (x,), tmp_path / "m.onnx", input_names=["x"], dynamic_shapes=({0: "batch"},))
    (found,) = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, {"x": x[:7].numpy()})
    np.testing.assert_allclose(found, model(x[:7]).detach(), rtol=1e-4, atol=1e-5)
    torch.distributed.init_process_group("gloo", f"file://{tmp_path}/store", rank=0, world_size=1)
    try:
        assert train(torch.nn.parallel.DistributedDataParallel(model), x, torch.zeros(200, 2), 3).isfinite().all()
    finally:
        torch.distributed.destroy_process_group()


def test_an_ndtensor_projects_its_modes_together_as_it_would_apart(monkeypatch):
    module = scrambled(nd.nn.NDTensor([5, 7, 3, 6], 3, ["increasing", "decreasing", None, "increasing"]).double(), 1)
    weights = torch.randn(5, 7, 3, 6)
    results = []
    for is_apart in (False, True):
        monkeypatch.setattr("ndtorch.nn._together.pays", lambda _, is_apart=is_apart: not is_apart)
        values = module.to_tensor()
        results.append([values, *torch.autograd.grad((values * weights).sum(), module.parameters())])
    torch.testing.assert_close(*results)
