import pytest

import ndtorch as nd

from ..processes import torchrun
from ..solvers.problems import N, assert_identical


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.slow
def test_real_processes(count, tmp_path):
    output = torchrun(count, "-m", "tests.operands.distributed_cases", tmp_path).stdout
    assert all(f"process {index} passed" in output for index in range(count))


def test_without_a_group_it_is_one_process():
    assert_identical(nd.distributed.factorize(N, 2, split=1, seed=0), nd.factorize(N, 2, seed=0))
