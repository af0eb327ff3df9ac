"""Whole fits, and the terms that they are made of, agree across backends."""

import numpy as np
import pytest
import torch

import ndtorch as nd
from ndtorch import Poset

from ..solvers.problems import N, assert_feasible, assert_same_fit

MASK = np.random.default_rng(0).random(N.shape) < 0.8
portable = pytest.mark.parametrize("backend", ["torch", "triton"], indirect=True)


@portable
@pytest.mark.parametrize("mask", [None, MASK], ids=["complete", "masked"])
@pytest.mark.parametrize(("solver", "loss"), [("hals", 2), ("pg", 1), ("pg", -0.5), ("mu", 1.5)])
@pytest.mark.quick_cases(1)
def test_exact_projections_follow_the_same_path(backend, device, brief, solver, loss, mask):
    brief(sweeps=2)
    orders = [None, "unimodal" if backend == "torch" or solver == "mu" else None, "decreasing"]
    options = {"solver": solver, "loss": loss, "mask": mask, "restarts": 2, "seed": 0, "tol": 0}
    options["max_iter"] = 12 if backend == "torch" else 3
    fit = nd.factorize(N[..., ::-1], 2, orders, backend=backend, device=device, **options)
    assert_feasible(fit, orders)
    assert_same_fit(fit, nd.factorize(N[..., ::-1], 2, orders, **options))


@pytest.mark.parametrize("route", ["fused", "blas"])
@pytest.mark.parametrize(
    "shape", [(7,), (1, 1), (3, 50), (9, 2, 5), (2, 3, 41), (6, 1, 4, 5), (3, 2, 4, 2, 5)], ids=str
)
def test_both_cpu_contractions_follow_the_portable_path(shape, route, monkeypatch):
    if route == "blas":
        monkeypatch.setattr("ndtorch._engine.solve.compiled_loop", lambda *_: None)
    data, options = np.random.default_rng(0).random(shape), {"restarts": 3, "seed": 0, "tol": 0, "max_iter": 4}
    ours, theirs = (nd.factorize(data, 2, {0: "increasing"}, backend=name, **options) for name in ("native", "torch"))
    np.testing.assert_allclose(ours.to_tensor(), theirs.to_tensor(), atol=1e-9)


@pytest.mark.parametrize(("solver", "loss"), [("gn", 2), ("hals", 2), ("pg", 1), ("mu", 1)])
@pytest.mark.quick_cases(1)
def test_a_general_poset_ends_at_the_cpus_loss_though_the_data_go_against_it(solver, loss):
    data = nd.datasets.load_mental_health().tensor[:, ::-1]
    orders, options = [Poset.umbrella(5, 2), Poset.umbrella(7, 5), None], {"solver": solver, "loss": loss, "seed": 0}
    fit, expected = (nd.factorize(data, 2, orders, backend=name, restarts=4, **options) for name in ("torch", "native"))
    assert_feasible(fit, orders)
    assert fit.loss == pytest.approx(expected.loss, rel=1e-7)


@portable
@pytest.mark.parametrize(
    "options",
    [
        {"orders": {0: Poset.umbrella(4, 2)}},
        {"signed": [0, 1], "l2": 0.1},
        {"known": {1: N[0, :, :1]}},
        {"solver": "gn"},
    ],
    ids=["poset", "signed", "known", "gn"],
)
@pytest.mark.quick_cases(1)
def test_other_cones_and_solvers_follow_the_cpus_path(backend, device, brief, options):
    brief(sweeps=2)
    options = {"orders": {1: "increasing"} if "signed" in options else None, "restarts": 2, "max_iter": 2} | options
    fit = nd.factorize(N - 3 * ("signed" in options), 2, backend=backend, device=device, tol=0, seed=0, **options)
    assert_same_fit(fit, nd.factorize(N - 3 * ("signed" in options), 2, tol=0, seed=0, **options), 1e-6)


@pytest.mark.parametrize("backend", ["triton"], indirect=True)
@pytest.mark.parametrize("shape", [(300, 3), (3, 270)], ids=str)
@pytest.mark.slow
def test_modes_longer_than_a_block(backend, device, shape):
    data = np.random.default_rng(0).random(shape) + np.linspace(0, 1, shape[1])
    options = {"restarts": 1, "max_iter": 1, "tol": 0, "seed": 0}
    fit = nd.factorize(data, 2, {1: "increasing"}, backend=backend, device=device, **options)
    assert_same_fit(fit, nd.factorize(data, 2, {1: "increasing"}, **options))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_accumulated_in_float32(backend, device, dtype):
    data, options = (
        torch.tensor(1000 * N, dtype=dtype, device=device),
        {"max_iter": 2, "tol": 0, "seed": 0, "restarts": 1},
    )
    fit = nd.factorize(data, 2, backend=backend, **options)
    assert (fit.weights.dtype, fit.weights.device) == (torch.float32, data.device)
    assert fit.loss == nd.factorize(data.float(), 2, backend=backend, **options).loss


@pytest.mark.parametrize("backend", ["native", "torch"], indirect=True)
def test_autocast_and_tf32_are_off_inside_and_restored_after(backend, device):
    data, seen = torch.tensor(N, dtype=torch.float32, device=device), set()
    options = {"max_iter": 8, "tol": 0, "seed": 0, "backend": backend}
    expected = nd.factorize(data, 2, **options)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(device, torch.bfloat16):
            fit = nd.factorize(data, 2, callback=lambda _: seen.add(torch.get_float32_matmul_precision()), **options)
            assert torch.is_autocast_enabled(device)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {"highest"} and fit.loss == expected.loss


@pytest.mark.gpu
def test_the_last_device_a_side_stream_and_host_data(cuda):
    device, options = cuda, {"max_iter": 8, "tol": 0, "seed": 0, "solver": "hals"}
    data = np.random.default_rng(0).random((60, 50, 40))
    expected = nd.factorize(data, 2, {1: "increasing"}, **options)
    options["backend"] = "triton"
    with torch.cuda.stream(torch.cuda.Stream(device)):
        assert_same_fit(nd.factorize(torch.tensor(data, device=device), 2, {1: "increasing"}, **options), expected)
    assert_same_fit(nd.factorize(data, 2, {1: "increasing"}, device=device, memory_limit=2**20, **options), expected)
