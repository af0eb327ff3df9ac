"""Long runs survive."""

import signal

import numpy as np
import pytest

import ndtorch as nd

from ..processes import script
from .problems import RISING, N, assert_feasible, assert_identical

OPTIONS = {"restarts": 6, "seed": 0}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss": 1},
        {"memory_limit": 70_000, "restarts": 40},
        {"dtype": "float32"},
        {"backend": "torch", "max_iter": 9, "tol": 0},
    ],
    ids=["hals", "pg", "batches", "float32", "dykstra"],
)
def test_a_stopped_run_resumes_exactly(tmp_path, options):
    orders, options = [nd.Poset.chain(2) * nd.Poset.chain(2), "increasing", None], OPTIONS | options
    for stop in (3, 7):
        nd.factorize(
            N, 2, orders, checkpoint=tmp_path / "run", callback=lambda p, stop=stop: p.iteration == stop, **options
        )
    unbroken = nd.factorize(N, 2, orders, **options)
    for _ in range(2):  # the second time, there is nothing left to do
        resumed = nd.factorize(N, 2, orders, checkpoint=tmp_path / "run", **options | {"seed": None})
        assert_identical(resumed, unbroken)
        np.testing.assert_array_equal(resumed.history, unbroken.history)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


@pytest.mark.slow
def test_a_killed_run_resumes_exactly(tmp_path):
    code = """
        import os, sys, ndtorch as nd
        from tests.solvers.problems import N, RISING
        kill = lambda progress: progress.iteration == 13 and os.kill(os.getpid(), 9)
        nd.factorize(N, 2, RISING, restarts=6, seed=0, checkpoint=sys.argv[1], callback=kill)
    """
    assert script(code, tmp_path / "run", check=False).returncode == -9
    seen = []
    resumed = nd.factorize(
        N, 2, RISING, checkpoint=tmp_path / "run", callback=lambda p: seen.append(p.iteration), **OPTIONS
    )
    assert seen[0] in (6, 11)
    assert_identical(resumed, nd.factorize(N, 2, RISING, **OPTIONS))


@pytest.mark.parametrize(
    "change",
    [
        {"rank": 3},
        {"seed": 1},
        {"loss": 1},
        {"orders": None},
        {"restarts": 2},
        {"tensor": N[::-1]},
        {"tensor": 2 * N},
        {"mask": N > 1},
    ],
    ids=lambda change: next(iter(change)),
)
def test_another_problems_checkpoint_is_refused_and_kept(tmp_path, change):
    arguments = {
        "tensor": N,
        "rank": 2,
        "orders": RISING,
        "checkpoint": tmp_path / "run",
        "max_iter": 2,
        "tol": 0,
    } | OPTIONS
    nd.factorize(**arguments)
    saved = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match="belongs to another problem"):
        nd.factorize(**arguments | change)
    assert (tmp_path / "run").read_bytes() == saved


def test_a_path_that_cannot_serve_is_refused_first(tmp_path):
    (tmp_path / "notes").write_text("keep me")
    for path, message in ((tmp_path / "notes", "not an ndtorch checkpoint"), (tmp_path / "no" / "run", "existing")):
        with pytest.raises(ValueError, match=message):
            nd.factorize(N, 2, checkpoint=path)
    assert (tmp_path / "notes").read_text() == "keep me"


def test_ctrl_c_loses_nothing(tmp_path):
    def press(progress):
        if progress.iteration == 7:
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            nd.factorize(N, 2, RISING, checkpoint=tmp_path / "run", callback=press, **OPTIONS)
    finally:
        assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert_feasible(caught.value.fit, RISING)
    assert_identical(caught.value.fit, nd.factorize(N, 2, RISING, max_iter=7, tol=0, **OPTIONS))
    assert_identical(
        nd.factorize(N, 2, RISING, checkpoint=tmp_path / "run", **OPTIONS), nd.factorize(N, 2, RISING, **OPTIONS)
    )
