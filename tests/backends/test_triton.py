"""What the interpreter cannot show: that the kernels compile, and what happens if they do not."""

import re

import numpy as np
import pytest
import torch

import ndtorch as nd
from ndtorch import _projection, _setup

from ..processes import ROOT, python
from ..solvers.problems import RISING, N, assert_same_fit


@pytest.mark.parametrize("target", ["sm_80", "sm_90", "gfx942"])
def test_every_kernel_compiles_ahead_of_time(triton, target, tmp_path):
    source = "".join(path.read_text() for path in (ROOT / "ndtorch/_backends/gpu").glob("*.py"))
    kernels = set(re.findall(r"def (\w+_kernel)\(", source))
    result = python("-m", "tests.backends.compile_kernels", target, TRITON_INTERPRET=None, TRITON_CACHE_DIR=tmp_path)
    assert len(kernels) == 4
    assert set(result.stdout.splitlines()) == {f"{name} torch.float{bits}" for name in kernels for bits in (32, 64)}


def test_a_failed_launch_warns_once_and_falls_back(triton, monkeypatch):
    from ndtorch._backends.gpu import backend, pava

    def refuse(*_, **__):
        raise RuntimeError("no kernel image")

    for kernel in (pava.pava_kernel, backend.sweep_kernel, backend.cells.divergence_kernel):
        monkeypatch.setattr(kernel, "run", refuse)
    options = {"max_iter": 5, "tol": 0, "seed": 0}
    expected, projected = nd.factorize(N, 2, RISING, **options), nd.project(N, "decreasing")
    with pytest.raises(RuntimeError, match="Triton failed to compile or launch pava_kernel: no kernel image"):
        nd.project(torch.tensor(N, device="cuda" if torch.cuda.is_available() else "cpu"), backend="triton")

    automatic = backend.TritonBackend(fall_back=True)  # what "auto" gives on a GPU
    for module in (_projection, _setup):
        monkeypatch.setattr(module, "select_backend", lambda *_: automatic)
    with pytest.warns(RuntimeWarning, match="using backend='torch'") as caught:
        assert_same_fit(nd.factorize(N, 2, RISING, **options), expected)
        np.testing.assert_allclose(nd.project(N, "decreasing"), projected)
    assert len(caught) == 1
