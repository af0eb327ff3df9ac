import dataclasses
import importlib.util
import os
import sys

import pytest

if os.environ.get("NDTORCH_STANDIN"):  # "cuda" devices for a machine that has none; they must come before torch
    importlib.import_module("tests.device.standin")

import torch

# Where there is a GPU, the triton and torch backends are tested on it. Triton reads this on import.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)  # the workers fill the cores; tests of threading ask for `two_threads`
if path := os.environ.get("NDTORCH_TESTED_CORE"):  # another build of it, such as one with sanitizers
    spec = importlib.util.spec_from_file_location("ndtorch._core", path)
    sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[spec.name])
    importlib.import_module("ndtorch")._core = sys.modules[spec.name]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test marked `quick_cases(n)`, n cases spread over its parameters stay quick, and the others are slow."""
    tests = {}
    for item in items:
        if "device" in item.fixturenames and item.callspec.params["backend"] != "native":
            item.add_marker(pytest.mark.gpu)
        if (mark := item.get_closest_marker("quick_cases")) and not item.get_closest_marker("slow"):
            tests.setdefault((item.function, *mark.args), []).append(item)
    for (_, count), cases in tests.items():
        quick = {round(position * (len(cases) - 1) / max(count - 1, 1)) for position in range(count)}
        for position in set(range(len(cases))) - quick:
            cases[position].add_marker(pytest.mark.slow)


@pytest.fixture(params=["native", "torch", pytest.param("triton", marks=pytest.mark.slow)])
def backend(request):
    """Triton's interpreter is slow. The quick tests that need it ask for it by name."""
    if request.param == "triton":
        request.getfixturevalue("triton")
    return request.param


@pytest.fixture(scope="session")
def triton():
    # In CI a missing Triton is a failure, not a skip.
    module = __import__("triton") if os.environ.get("CI") else pytest.importorskip("triton")
    from triton.runtime import interpreter

    # A third of the interpreter's time goes on overflow tests whose result it discards, and on building one table.
    builder = interpreter.interpreter_builder
    builder.options = dataclasses.replace(builder.options, sanitize_overflow=False)
    numpy_dtype, known = interpreter._get_np_dtype, {}
    interpreter._get_np_dtype = lambda kind: known.get(str(kind)) or known.setdefault(str(kind), numpy_dtype(kind))
    return module


@pytest.fixture
def device(backend, monkeypatch):
    if backend != "native" and torch.cuda.is_available():
        return "cuda"
    if backend == "triton":  # an interpreted round costs more than asking whether Dykstra's method can stop
        monkeypatch.setattr("ndtorch._backends.portable.dykstra.ROUNDS_PER_TEST", 2)
    return "cpu"


@pytest.fixture
def cuda(triton):
    """For a test that is marked `gpu`, and cannot do without one."""
    if not torch.cuda.is_available():
        pytest.skip("needs a GPU, or NDTORCH_STANDIN=1")
    return torch.device("cuda", torch.cuda.device_count() - 1)


@pytest.fixture
def standin(triton):
    if "tests.device.standin" not in sys.modules:
        pytest.skip("counts on the stand-in: set NDTORCH_STANDIN=1")
    return sys.modules["tests.device.standin"]


@pytest.fixture
def brief(monkeypatch):
    """Shortens the inner loops of a tiny fit, which take seconds in Triton's interpreter or under a dispatch mode."""

    def shorten(sweeps):
        monkeypatch.setattr(
            "ndtorch._solvers.problem.Problem.sweeps", property(lambda self: [sweeps] * len(self.cones))
        )
        monkeypatch.setattr("ndtorch._solvers.starts._ALS_ITERATIONS", 2)

    return shorten


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def data_folder():
    if not os.environ.get("NDTORCH_DATA"):
        pytest.skip("needs the real data sets: set NDTORCH_DATA to their folder")
    return os.environ["NDTORCH_DATA"]
