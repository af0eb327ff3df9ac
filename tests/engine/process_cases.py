"""Run by every process under torchrun: `python -m tests.engine.process_cases CASE FOLDER`."""

import datetime
import errno
import os
import signal
import sys
import time
import warnings
from pathlib import Path

import pytest
import torch.distributed as dist

import ndtorch as nd

from ..solvers.problems import RISING, N, assert_identical, assert_same_fit

OPTIONS = {"restarts": 4, "seed": 0, "max_iter": 30, "tol": 0}
ME, FOLDER = int(os.environ["RANK"]), Path(sys.argv[2])


def shared(tensor=N, **options):
    return nd.distributed.factorize(tensor, 2, RISING, **OPTIONS | options)


def alone(**options):
    return nd.factorize(N, 2, RISING, **OPTIONS | options)


def troubles():
    dist.init_process_group("gloo")
    hasty = dist.new_group(timeout=datetime.timedelta(seconds=3))
    slow = shared(group=hasty, callback=lambda progress: ME and progress.iteration == 2 and time.sleep(4))
    assert_same_fit(slow, alone())
    assert_same_fit(shared(restarts=1), alone(restarts=1))

    with pytest.raises(ZeroDivisionError):  # or the other process would run for ever
        shared(max_iter=10**9, callback=lambda progress: 1 / ME and False)
    with pytest.raises(ValueError, match="different data"):
        shared(N[::-1] if ME else N)

    first_only = dist.new_group([0])
    if ME:
        with pytest.raises(ValueError, match="process 1 is not in group"):
            shared(group=first_only)

    shard = N[2 * ME : 2 * ME + 2]
    shared(shard, split=0, checkpoint=FOLDER / ("missing/run" if ME else "sharded"))
    shared(checkpoint=FOLDER / "restarts")

    def disk_is_full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    os.fsync = disk_is_full
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert_same_fit(shared(shard, split=0, checkpoint=FOLDER / "full"), alone())
    assert len(caught) == (ME == 0)


def killed_once():
    is_first_attempt, seen = os.environ["TORCHELASTIC_RESTART_COUNT"] == "0", []

    def die(progress):
        seen.append(progress.iteration)
        if is_first_attempt and ME and progress.iteration == 13:
            os.kill(os.getpid(), signal.SIGKILL)

    resumed = shared(N[2 * ME : 2 * ME + 2], split=0, checkpoint=FOLDER / "run", callback=die)
    assert seen[0] > 1
    assert_identical(resumed, shared(N[2 * ME : 2 * ME + 2], split=0))


globals()[sys.argv[1]]()
print(f"process {ME} passed")
