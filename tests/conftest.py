import os

import pytest
import torch

# Where there is a GPU, the triton and torch backends are tested on it. Triton reads this on import.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)  # the workers fill the cores; tests of threading ask for `two_threads`


@pytest.fixture(params=["numba", "torch", "triton"])
def backend(request):
    if request.param == "triton":
        request.getfixturevalue("triton")
    return request.param


@pytest.fixture
def triton():
    if os.environ.get("CI"):
        return __import__("triton")  # in CI a missing Triton is a failure, not a skip
    return pytest.importorskip("triton")


@pytest.fixture
def device(backend):
    return "cuda" if backend != "numba" and torch.cuda.is_available() else "cpu"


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
