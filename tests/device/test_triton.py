"""What the interpreter cannot show: the compiled kernels, and what happens when one fails."""

import functools
import re

import numpy as np
import pytest
import torch

import ndtorch as nd
from ndtorch import _projection
from ndtorch._backends import host_backend
from ndtorch._inputs import options
from ndtorch._losses import POISSON

from ..processes import ROOT, python
from ..solvers.problems import RISING, N, assert_same_fit
from . import kernel_cases
from .kernel_cases import CASES, assert_close, chains

SOURCE = "".join(path.read_text() for path in (ROOT / "ndtorch/_backends/gpu").glob("*.py"))
KERNELS = set(re.findall(r"def (\w+_kernel)\(", SOURCE))
BARRIER = "tl.debug_barrier()"
MANY_ROWS, SWEEP = "chains float32 140 7 False", "sweep float32 increasing 11 False False ['after']"
DENSE, SPARSE = "dense float32 1.0 False Second.HESSIAN 3", "sparse float32 1.0 True Second.MAJORANT 3"


@pytest.fixture
def compiling(triton, tmp_path_factory):
    """Runs a module of this package without Triton's interpreter, and gives the words that it prints."""
    variables = {"TRITON_INTERPRET": None, "TRITON_CACHE_DIR": tmp_path_factory.getbasetemp().parent / "triton"}
    return lambda module, *task: python("-m", f"tests.device.{module}", *task, timeout=900, **variables).stdout.split()


@pytest.fixture
def simulator(compiling):
    return functools.partial(compiling, "simulated")


@pytest.mark.slow
@pytest.mark.parametrize("kernel", sorted(KERNELS))
def test_the_compiled_kernels_are_right_in_bounds_and_free_of_races(simulator, kernel):
    assert kernel in simulator("check_all", "chains" if kernel == "pava_kernel" else kernel.removesuffix("_kernel"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "old", "new", "case", "fault"),
    [
        ("tree.py", f"{BARRIER}\n        run =", "run =", MANY_ROWS, "race"),
        ("tree.py", f"wrote.\n    {BARRIER}", "wrote.", MANY_ROWS, "race"),
        ("tree.py", "(mean != clamp) & (height > 0)", "(mean != clamp) & (height > 9)", MANY_ROWS, "mismatch"),
        ("pava.py", "replay_clamps(tree, at, depth, real), real)", "at * 1.0, position < size)", MANY_ROWS, "bounds"),
        ("pava.py", "tl.minimum(base + span, total", "tl.minimum(base + span + 8, total", MANY_ROWS, "race"),
        ("sweep.py", "else fitted, row < size", "else fitted, row >= 0", SWEEP, "bounds"),
        ("dykstra.py", "live = element < size", "live = element <= size", "dykstra float32", "bounds"),
        ("sparse.py", "tl.minimum(wanted, stop - 1)", "tl.minimum(wanted, stop)", SPARSE, "bounds"),
        ("dense.py", " & (entries < width)", "", DENSE, "race bounds"),
    ],
    ids=lambda value: value if value.endswith(".py") else "",
)
def test_a_kernel_broken_on_purpose_is_caught(simulator, file, old, new, case, fault):
    (found,) = simulator("check_broken", file, old, new, case)
    assert found in fault.split()


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["ramp", "sine", "steep"])
def test_a_chains_depth_is_polylogarithmic(simulator, shape):
    short, long = map(int, simulator("measure_depth", shape, 128, 4096))
    assert long / short < (12 / 7) ** 4  # a depth that grew with the length would give 32


@pytest.mark.slow
@pytest.mark.parametrize("target", ["sm_75", "sm_80", "sm_90", "gfx942"])
def test_every_kernel_compiles_ahead_of_time_and_spills_nothing_in_float32(compiling, target):
    assert len(KERNELS) == 5 and set(compiling("machine_code", "kernels", target)) == KERNELS


@pytest.mark.slow
def test_the_instructions_for_a_cell(compiling):
    dense_at_8, dense_at_16, sparse_at_10 = map(float, compiling("machine_code", "instructions", "sm_80"))
    assert 20 < dense_at_8 <= 110 and 20 < dense_at_16 <= 150 and 20 < sparse_at_10 <= 600


@pytest.mark.slow
def test_short_chains_take_turns_at_a_tree(simulator):
    assert simulator("check_with_one_tree", MANY_ROWS) == ["pava_kernel"]


@pytest.mark.parametrize("backend", ["triton"], indirect=True)
@pytest.mark.parametrize("weighted", [False, True])
def test_bisection_alone_finds_every_pool(backend, triton, monkeypatch, weighted):
    from ndtorch._backends.gpu import backend, tree

    monkeypatch.setattr(tree, "NEWTON_STEPS", triton.language.constexpr(0))
    engines = backend.TritonBackend(host_backend, fall_back=False), host_backend()
    if not torch.cuda.is_available():
        torch.testing.assert_close(*(chains(torch.float64, 30, 13, weighted, engine) for engine in engines))


@pytest.fixture
def automatic(triton, monkeypatch):
    """What "auto" gives on a GPU."""
    if torch.cuda.is_available():
        pytest.skip("stands in for a GPU")
    from ndtorch._backends.gpu import backend

    engine = backend.TritonBackend(host_backend, fall_back=True)
    for module in (_projection, options):
        monkeypatch.setattr(module, "select_backend", lambda *_: engine)
    return engine


def assert_falls_back(engine, message):
    settings = {"max_iter": 5, "tol": 0, "seed": 0, "loss": "poisson"}
    with pytest.warns(RuntimeWarning, match=f"{message}.*using backend='torch'") as caught:
        fit, projected = nd.factorize(N, 2, RISING, **settings), nd.project(N, "decreasing")
    assert len(caught) == 1 and not engine.fuses(POISSON)
    np.testing.assert_allclose(
        projected, host_backend().chains(-torch.tensor(N).flatten(0, 1), None).neg().view(N.shape)
    )
    assert_same_fit(fit, nd.factorize(N, 2, RISING, **settings))


def test_a_failed_launch_warns_once_and_falls_back(automatic, monkeypatch):
    from ndtorch._backends.gpu import dense

    def refuse(*_, **__):
        raise RuntimeError("no kernel image")

    monkeypatch.setattr(dense.dense_kernel, "run", refuse)
    assert_falls_back(automatic, "Triton failed to compile or launch dense_kernel: no kernel image")


def test_after_a_failed_launch_the_portable_code_gets_tiles_that_suit_it(automatic, monkeypatch):
    from ndtorch._backends.gpu import dense
    from ndtorch._backends.portable import contractions as portable

    def refuse(*_, **__):
        raise RuntimeError("no C compiler")

    def measured(loss, block, factors, *rest, original):
        models.append(8 * len(factors[0]) * block.values.numel())
        return original(loss, block, factors, *rest)

    models, limit = [], 8 << 20
    monkeypatch.setattr(dense.dense_kernel, "run", refuse)
    for name in ("dense_loss", "dense_terms"):
        monkeypatch.setattr(portable, name, functools.partial(measured, original=getattr(portable, name)))
    with pytest.warns(RuntimeWarning, match="no C compiler"):
        nd.factorize(np.ones((40, 40, 40)), 2, loss="poisson", restarts=16, max_iter=1, tol=0, memory_limit=limit)
    assert 0 < 16 * max(models) < limit


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [kernel_cases.dense, kernel_cases.sparse])
def test_a_high_rank_passes_its_first_use_under_a_link_that_could_overflow(automatic, kernel):
    automatic.checks_kernels = True
    case = functools.partial(kernel, torch.float32, nd.losses.Poisson("log"), False, kernel_cases.HESSIAN, 80)
    assert_close("float32", case(automatic), case(host_backend()))
    assert not automatic.failed


def test_a_wrong_kernel_is_found_at_its_first_use(automatic, monkeypatch):
    from ndtorch._backends.gpu import launches

    automatic.checks_kernels = True
    monkeypatch.setattr(launches, "chains", lambda rows, weights: rows.cummax(-1).values)
    assert_falls_back(automatic, "chains kernel gives a wrong result")


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if "float32" in name])
def test_right_kernels_pass_their_first_use(automatic, name):
    automatic.checks_kernels = True
    assert_close(name, CASES[name](automatic), CASES[name](host_backend()))
    assert automatic._checked and not automatic.failed
