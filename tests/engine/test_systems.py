"""Devices and systems that these tests cannot have, by stand-ins."""

import ctypes
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import ndtorch as nd
from ndtorch._base import openmp
from ndtorch._engine import checkpoint, memory


def test_processes_that_share_a_gpu_divide_its_memory(monkeypatch):
    answers = {"memory_reserved": 0, "memory_allocated": 0, "mem_get_info": (1000, 1000), "device_count": 2}
    for name, answer in answers.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    assert [memory.default_limit(torch.device("cuda"), sharing) for sharing in (1, 4)] == [800, 200]
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    assert memory.default_limit(torch.device("cuda")) == 400


def test_windows_is_asked_for_its_free_memory(monkeypatch, tmp_path):
    def answer(status):
        status._obj.ullAvailPhys = 123 << 30
        return 1

    monkeypatch.delattr(os, "sysconf")
    monkeypatch.setattr(
        ctypes, "windll", SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=answer)), raising=False
    )
    assert memory.free_host_memory(tmp_path) == 123 << 30


def test_no_lock_stays_where_an_open_file_cannot_be_removed(monkeypatch, tmp_path):
    opened, unlink, close, lock = set(), Path.unlink, os.close, checkpoint._lock

    def refusing(path, **options):
        if opened and "lock" in path.name:
            raise PermissionError("it is open")
        unlink(path, **options)

    monkeypatch.setattr(checkpoint, "_lock", lambda descriptor: opened.add(descriptor) or lock(descriptor))
    monkeypatch.setattr(os, "close", lambda descriptor: opened.discard(descriptor) or close(descriptor))
    monkeypatch.setattr(Path, "unlink", refusing)
    nd.factorize([[1.0, 2]], 1, checkpoint=tmp_path / "run")
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


@pytest.fixture
def without_float64(monkeypatch):
    """The CPU passes for a device that has none, as MPS is."""
    for name, module in list(sys.modules.items()):
        if name.startswith("ndtorch.") and hasattr(module, "widest"):
            monkeypatch.setattr(module, "widest", lambda _: torch.float32)


@pytest.mark.parametrize("options", [{"cell_weights": np.linspace(1, 2, 150)}, {"pooled": 0}, {"loss": "poisson"}])
@pytest.mark.filterwarnings("ignore::ndtorch.ModelWarning")
def test_a_cpu_checkpoint_and_fit_reach_a_device_without_float64(options, request, tmp_path):
    rng = np.random.default_rng(0)
    data = torch.tensor(np.where(rng.random((120, 150)) < 0.9, np.nan, rng.random((120, 150))), dtype=torch.float32)
    options = options | {
        "backend": "torch",
        "seed": 0,
        "restarts": 2,
        "tol": 0,
        "solver": "em" if "pooled" in options else "pg",
    }
    expected = nd.factorize(data, 2, max_iter=6, **options)
    double = nd.factorize(data.double(), 2, max_iter=1, **options)
    nd.factorize(data, 2, max_iter=3, checkpoint=tmp_path / "run", **options)
    request.getfixturevalue("without_float64")
    assert nd.factorize(data, 2, max_iter=6, checkpoint=tmp_path / "run", **options).loss == pytest.approx(
        expected.loss, rel=1e-3
    )
    assert double.to("cpu").weights.dtype == torch.float32


def test_on_macos_only_torchs_own_openmp_is_used(monkeypatch):
    opened = []
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(ctypes, "CDLL", opened.append)
    assert openmp.find("GOMP_parallel") is None and opened == [torch._C.__file__]
