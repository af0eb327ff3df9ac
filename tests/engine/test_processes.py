"""Nothing hangs: real processes, on loopback."""

import sys

import pytest

import ndtorch as nd

from ..processes import script, torchrun
from ..solvers.problems import RISING, N

CASES = ["-m", "tests.engine.process_cases"]


@pytest.mark.slow
def test_slow_failing_and_mismatched_processes(tmp_path):
    assert torchrun(2, *CASES, "troubles", tmp_path).stdout.count("passed") == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["restarts", "restarts.1", "sharded"]
    with pytest.raises(ValueError, match="written by 2 processes, but this run has 1"):
        nd.factorize(N, 2, RISING, restarts=4, tol=0, checkpoint=tmp_path / "restarts")


@pytest.mark.slow
def test_torchrun_resumes_after_a_worker_is_killed(tmp_path):
    assert torchrun(2, "--max-restarts=1", *CASES, "killed_once", tmp_path).stdout.count("passed") == 2


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.parametrize("before", ["work(0)", "torch.rand(10**7).exp().sum()"])
@pytest.mark.slow
def test_a_forked_pool_finishes_whatever_the_parent_ran(before):
    code = f"""
        import multiprocessing, numpy as np, torch, ndtorch as nd
        data = np.random.default_rng(0).random((60, 50, 40))

        def work(seed):
            return nd.factorize(data, 3, {{1: "increasing"}}, seed=seed, max_iter=5, tol=0).loss

        torch.set_num_threads(2)
        {before}
        with multiprocessing.get_context("fork").Pool(2) as pool:
            np.testing.assert_allclose(pool.map(work, [1, 2]), [work(1), work(2)])
        print(torch.get_num_threads())
    """
    assert script(code, OMP_NUM_THREADS=None, timeout=200).stdout == "2\n"
