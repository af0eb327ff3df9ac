"""Signals, full disks and rival runs lose no work."""

import errno
import signal
import sys
import time

import numpy as np
import pytest

import ndtorch as nd
from ndtorch._cli import main
from ndtorch._engine import checkpoint

from ..processes import script
from ..solvers.problems import RISING, N, assert_identical

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
OPTIONS = {"restarts": 3, "seed": 0, "max_iter": 20, "tol": 0}


def resume(path):
    """The fit, and the first iteration that it had to run."""
    seen = []
    return nd.factorize(N, 2, RISING, checkpoint=path, callback=lambda p: seen.append(p.iteration), **OPTIONS), seen[0]


@pytest.mark.parametrize(
    "name", ["SIGTERM", *(pytest.param(name, marks=pytest.mark.slow) for name in ("SIGHUP", "SIGUSR1", "SIGXCPU"))]
)
def test_a_signal_saves_the_run_and_still_ends_the_process(tmp_path, name):
    code = f"""
        import os, resource, signal, sys, ndtorch as nd
        from tests.solvers.problems import N, RISING
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        signal.signal(signal.{name}, signal.SIG_DFL)
        send = lambda progress: progress.iteration == 13 and os.kill(os.getpid(), signal.{name})
        nd.factorize(N, 2, RISING, checkpoint=sys.argv[1], callback=send, **{OPTIONS})
        print("survived")
    """
    result = script(code, tmp_path / "run", check=False)
    assert (result.returncode, result.stdout) == (-getattr(signal, name), "")
    resumed, first = resume(tmp_path / "run")
    assert first == 14
    assert_identical(resumed, nd.factorize(N, 2, RISING, **OPTIONS))


@pytest.mark.slow
def test_the_command_saves_its_output_on_sigterm(tmp_path):
    np.save(tmp_path / "data.npy", N)
    code = """
        import os, signal
        from ndtorch._cli import main
        from ndtorch._engine import loop
        iterate, turns = loop.iterate_last, iter(range(1000))
        loop.iterate_last = lambda *args: (next(turns) == 6 and os.kill(os.getpid(), signal.SIGTERM)) or iterate(*args)
        main("fit data.npy --rank 2 --tol 0 --out fit.npz".split())
    """
    assert script(code, cwd=tmp_path, check=False).returncode == -signal.SIGTERM
    assert nd.load(tmp_path / "fit.npz").n_iter == 7


@pytest.mark.parametrize("number", ["SIGTERM", "SIGINT"])
def test_the_users_handler_stays(tmp_path, number):
    number, calls = getattr(signal, number), []

    def handler(*_):
        calls.append(1)

    before = signal.signal(number, handler)
    try:
        send = {"callback": lambda progress: progress.iteration == 3 and signal.raise_signal(number)}
        fit = nd.factorize(N, 2, checkpoint=tmp_path / "run", **send, **OPTIONS)
    finally:
        assert signal.signal(number, before) is handler
    assert calls == [1] and fit.n_iter == 20


def disk_is_full(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_failed_write_costs_one_warning(tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", disk_is_full)
    with pytest.warns(RuntimeWarning, match="could not write the checkpoint") as caught:
        fit = nd.factorize(N, 2, RISING, checkpoint=tmp_path / "run", **OPTIONS)
    assert len(caught) == 1 and not list(tmp_path.iterdir())
    assert_identical(fit, nd.factorize(N, 2, RISING, **OPTIONS))


@pytest.mark.parametrize(
    ("out", "message"), [("link", "writable folder"), ("data.npy", "would overwrite"), ("full.npz", "No space")]
)
def test_a_bad_output_is_found_before_the_fit(tmp_path, monkeypatch, capsys, out, message):
    monkeypatch.chdir(tmp_path)
    np.save("data.npy", N)
    (tmp_path / "link").symlink_to("missing/fit.npz")
    monkeypatch.setattr("os.fsync", disk_is_full)
    monkeypatch.setattr("ndtorch._engine.loop.iterate_last", lambda *_: pytest.fail("the fit began"))
    assert main(["fit", "data.npy", "--rank", "2", "--out", out]) == 1
    assert message in capsys.readouterr().err


def test_two_runs_cannot_share_a_path(tmp_path):
    with pytest.raises(ValueError, match="in use by another run"):
        nd.factorize(N, 2, RISING, checkpoint=tmp_path / "run", callback=lambda _: resume(tmp_path / "run"), **OPTIONS)
    assert resume(tmp_path / "run")[1] == 2


def test_checkpoints_follow_the_clock(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_PATIENCE", 0.0)
    exists = []

    def slowly(_):
        time.sleep(0.01)
        exists.append((tmp_path / "run").exists())

    nd.factorize(N, 2, checkpoint=tmp_path / "run", callback=slowly, max_iter=2, tol=0)
    assert exists == [False, True]


def test_raising_max_iter_reaches_every_batch(tmp_path):
    data = np.random.default_rng(0).random((2000, 5))
    options = {"memory_limit": 6_000_000, "seed": 0, "tol": 0}
    nd.factorize(data, 3, checkpoint=tmp_path / "run", max_iter=5, **options)
    resumed = nd.factorize(data, 3, checkpoint=tmp_path / "run", max_iter=40, **options)
    assert_identical(resumed, nd.factorize(data, 3, max_iter=40, **options))
    with pytest.raises(ValueError, match="already run 40 iterations"):
        nd.factorize(data, 3, checkpoint=tmp_path / "run", max_iter=5, **options)


def test_another_function_is_another_loss(tmp_path):
    options = OPTIONS | {"checkpoint": tmp_path / "run", "max_iter": 3}
    nd.factorize(N, 2, loss=lambda data, model: (data - model) ** 2, **options)
    assert nd.factorize(N, 2, loss=lambda x, m: (x - m) ** 2, **options).n_iter == 3
    with pytest.raises(ValueError, match="differs in loss"):
        nd.factorize(N, 2, loss=lambda data, model: (data - model) ** 4, **options)
