"""How the work of a default call spreads over many threads. It is counted, and not timed, so a few cores will do.

With OMP_WAIT_POLICY=passive, a thread's CPU time is its work. The busiest thread's bounds the wall time from below.
A thread that has ended leaves no record in /proc, so a small library, loaded first, notes each one's time as it ends.
Each count runs in a process of its own, as `python -m benchmarks.scaling CASE THREADS...`.
"""

import ctypes
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch

import ndtorch as nd

from . import problems
from .harness import Row

THREADS = (1, 8, 16, 32, 64)
# Threads that are started anew for each call into the extension follow one another. So what the n-th to start since all
# had ended has used is added to what its forerunners used.
_RECORDER = """
#include <dlfcn.h>
#include <pthread.h>
#include <stdlib.h>
#include <time.h>
double seconds[4096];
static char is_taken[4096];
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
typedef struct { void* (*function)(void*); void* argument; int slot; } Start;
static void* run(void* address) {
    Start start = *(Start*)address;
    free(address);
    void* result = start.function(start.argument);
    struct timespec used;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &used);
    pthread_mutex_lock(&lock);
    seconds[start.slot] += used.tv_sec + 1e-9 * used.tv_nsec;
    is_taken[start.slot] = 0;
    pthread_mutex_unlock(&lock);
    return result;
}
int pthread_create(pthread_t* thread, const pthread_attr_t* attributes, void* (*function)(void*), void* argument) {
    Start* start = malloc(sizeof(Start));
    *start = (Start){function, argument, 0};
    pthread_mutex_lock(&lock);
    while (is_taken[start->slot]) ++start->slot;
    is_taken[start->slot] = 1;
    pthread_mutex_unlock(&lock);
    return ((int (*)())dlsym(RTLD_NEXT, "pthread_create"))(thread, attributes, run, start);
}
"""


class Count(NamedTuple):
    busiest: float  # seconds
    total: float


def _default(load: Callable[[], problems.Problem]) -> Callable[[], object]:
    return partial(load().fit, "cpu", seed=0)


def _selection() -> Callable[[], object]:
    problem = problems.ccle()
    return partial(nd.select_rank, problem.tensor, 4, problem.orders, seed=0)


def _bootstrap() -> Callable[[], object]:
    problem = problems.ccle()
    return partial(nd.bootstrap, problem.tensor, problem.fit("cpu", seed=0), draws=64, seed=0)


CASES = {
    "IL2, rank 3": partial(_default, problems.il2),
    "CCLE, rank 8": partial(_default, problems.ccle),
    "COVID, rank 8": partial(_default, problems.covid),
    "COVID, Poisson": partial(_default, problems.covid_poisson),
    "log(1 + PBMC)": partial(_default, problems.pbmc),
    "PBMC, Poisson": partial(_default, problems.pbmc_poisson),
    "`select_rank` on CCLE, ranks to 4": _selection,
    "64 bootstrap draws on CCLE": _bootstrap,
}


def _seconds_by_thread() -> dict[object, float]:
    ended = dict(enumerate((ctypes.c_double * 4096).in_dll(ctypes.CDLL(None), "seconds")))
    tasks = Path("/proc/self/task").iterdir()
    return ended | {task.name: int((task / "schedstat").read_text().split()[0]) / 1e9 for task in tasks}


def _count(call: Callable[[], object], threads: int) -> Count:
    torch.set_num_threads(threads)
    torch.ones(1 << 22).sum()  # starts torch's team
    time.sleep(0.05)
    before = _seconds_by_thread()
    call()
    time.sleep(0.05)
    used = [seconds - before.get(thread, 0.0) for thread, seconds in _seconds_by_thread().items()]
    return Count(max(used), sum(used))


def counts(case: str, threads: tuple[int, ...] = THREADS) -> list[Count]:
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/recorder.so"
        subprocess.run(
            ["cc", "-D_GNU_SOURCE", "-shared", "-fPIC", "-xc", "-", "-o", library], input=_RECORDER.encode(), check=True
        )
        variables = os.environ | {"OMP_WAIT_POLICY": "passive", "OPENBLAS_NUM_THREADS": "1", "LD_PRELOAD": library}
        output = subprocess.check_output(
            [sys.executable, "-m", "benchmarks.scaling", case, *map(str, threads)], env=variables
        )
    return [Count(*each) for each in json.loads(output)]


def threads(device: str) -> Iterator[Row]:
    for case in CASES if problems.has_real_data() and sys.platform == "linux" else ():
        found = counts(case)
        figures = {str(number): f"{count.busiest:.2g}" for number, count in zip(THREADS, found, strict=True)}
        summed = f"{found[-1].total / found[0].total:.2f}×"
        yield Row(case, found[0].total, figures={"Call": case, **figures, "CPU time of all 64, over one's": summed})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    work = CASES[sys.argv[1]]()
    problems.il2().fit("cpu")  # loads what a first fit loads
    print(json.dumps([_count(work, int(each)) for each in sys.argv[2:]]))
