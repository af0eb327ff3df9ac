"""The compile cache, and the commands that fill it and check the machine."""

import shutil
import sys

import pytest
import torch

import ndtorch as nd
from ndtorch._backends.cpu.backend import NumbaBackend
from ndtorch._cli import cases, main

from ..processes import ROOT, python, script

PROJECT = """
    import sys, ndtorch as nd
    sys.stderr.isatty = lambda: True
    print(nd.project([3.0, 1.0]).tolist())
"""


@pytest.mark.slow
def test_compiling_is_announced_and_an_edited_helper_is_never_stale(tmp_path):
    shutil.copytree(ROOT / "ndtorch", tmp_path / "ndtorch", ignore=shutil.ignore_patterns("__pycache__"))

    def compiles():
        result = script(PROJECT, cwd=tmp_path, NUMBA_CACHE_DIR=tmp_path / "cache")
        assert result.stdout == "[2.0, 2.0]\n"
        return "compiling kernels" in result.stderr

    assert compiles() and not compiles()
    with open(tmp_path / "ndtorch/_backends/cpu/vectors.py", "a") as helper:
        helper.write("\n")
    assert compiles()


@pytest.mark.slow
def test_without_the_compiler_the_error_says_what_to_do():
    code = """
        import pytest, ndtorch as nd
        with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT.*backend='torch'"):
            nd.project([3.0, 1.0])
        print(nd.factorize([[3.0, 1.0]], 1, [None, "increasing"], backend="torch").to_tensor().round(3).tolist())
    """
    assert script(code, NUMBA_DISABLE_JIT=1).stdout == "[[2.0, 2.0]]\n"


@pytest.mark.slow
def test_after_compile_nothing_is_left_to_compile():
    assert "kernels are cached in" in python("-m", "ndtorch", "compile", timeout=900).stdout
    code = """
        import sys, numpy as np, scipy.sparse, ndtorch as nd
        sys.stderr.isatty = lambda: True
        options = {"max_iter": 30, "tol": 0, "progress": False}
        health = nd.datasets.load_mental_health()
        nd.factorize(health.tensor, 2, health.orders, **options)
        for dtype in ("f4", "f8"):
            counts = np.random.default_rng(0).poisson(5, (40, 30, 20)).astype(dtype)
            nd.factorize(counts, 4, {1: "increasing"}, solver="gn", **options)
            nd.factorize(counts, 4, {1: "unimodal"}, loss="poisson", **options)
            nd.factorize(scipy.sparse.random(300, 200, 0.02, dtype=dtype), 3, **options)
    """
    assert "compiling" not in script(code).stderr


@pytest.mark.slow
def test_check_passes_on_the_cpu(capsys):
    assert main(["check", "--device", "cpu"]) == 0
    assert "All cases agree" in capsys.readouterr().out


def test_check_finds_a_mismatch(capsys, monkeypatch):
    monkeypatch.setattr(sys.modules["ndtorch._cli.check"], "cases", lambda dtype: [next(iter(cases.cases(dtype)))])
    assert main(["check", "--device", "cpu"]) == 0
    monkeypatch.setattr(NumbaBackend, "project", lambda self, plan, rows, *_: rows.cummax(-1).values)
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
