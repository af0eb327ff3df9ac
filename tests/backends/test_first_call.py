"""The commands that check the machine, and what a first call leaves behind."""

import sys

import pytest
import torch

import ndtorch as nd
from ndtorch._backends.native.backend import NativeBackend
from ndtorch._backends.native.engine import instruction_set
from ndtorch._cli import cases, main

from ..solvers.problems import N, assert_identical


def test_compile_has_nothing_to_do(capsys):
    assert main(["compile"]) == 0
    assert "nothing to do" in capsys.readouterr().out


def test_numba_is_another_name_for_the_native_backend():
    fits = [nd.factorize(N, 2, seed=0, backend=name) for name in ("numba", "native")]
    assert_identical(*fits)
    assert nd.project([3.0, 1.0], backend="numba").tolist() == [2.0, 2.0]


@pytest.mark.slow
def test_check_passes_on_the_cpu(capsys):
    assert main(["check", "--device", "cpu"]) == 0
    assert "All cases agree" in capsys.readouterr().out


def test_check_finds_a_mismatch(capsys, monkeypatch):
    monkeypatch.setattr(sys.modules["ndtorch._cli.check"], "cases", lambda dtype: [next(iter(cases.cases(dtype)))])
    assert main(["check", "--device", "cpu"]) == 0
    assert f"instruction set: {instruction_set()}" in capsys.readouterr().out
    monkeypatch.setattr(NativeBackend, "project", lambda self, plan, rows, *_: rows.cummax(-1).values)
    assert main(["check", "--device", "cpu"]) == 1
    assert "MISMATCH" in capsys.readouterr().out


def test_a_fit_leaves_the_callers_precision_as_it_was():
    try:
        torch.backends.fp32_precision = "tf32"
        nd.factorize([[1.0, 2.0]], 1)
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"
        torch.backends.fp32_precision = "ieee"
        assert torch.backends.cuda.matmul.fp32_precision == "ieee"
    finally:
        torch.backends.fp32_precision = "none"
