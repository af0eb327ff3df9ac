"""Run the kernels, as Triton compiles them for sm_80, in the PTX interpreter. See docs/gpu.md.

This runs in a process of its own, without Triton's interpreter. Only the driver is replaced.
"""

import functools
import importlib
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import torch
import triton

from ndtorch import _backends
from ndtorch._backends import gpu, host_backend

from . import ptx
from .kernel_cases import CASES, assert_close, chain_of
from .machine_code import NoDevice


@functools.cache
def parsed(binary):
    assert "atom." not in binary.asm["ptx"] and "red.global" not in binary.asm["ptx"], "a kernel has atomics"
    kernel = ptx.Kernel(binary.asm["ptx"], binary.metadata.shared)
    for instruction in kernel.code:  # in a block of one warp, the whole warp's barrier is the block's
        instruction.is_barrier |= kernel.threads == 32 and instruction.text == "bar.warp.sync -1"
    return kernel


def as_pointer(tensor, buffers):
    """A kernel may touch the tensors that it was given, and nothing else of their storage."""
    storage = tensor.untyped_storage()
    if storage.data_ptr() not in buffers:
        memory = torch.empty(0, dtype=torch.uint8).set_(storage).numpy().view(f"u{tensor.itemsize}")
        buffers[storage.data_ptr()] = ptx.Buffer(f"argument {len(buffers)}", memory, np.zeros(len(memory), bool))
    buffer = buffers[storage.data_ptr()]
    torch.from_numpy(buffer.allowed).as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())[...] = True
    return ptx.Pointer(buffer, tensor.storage_offset() * tensor.itemsize)


def simulate(case, package=gpu.__name__, schedule="forward"):
    """The case's results, and the simulator's counts."""
    counts, launches = Counter(), importlib.import_module(f"{package}.launches")

    def launch(kernel, programs, *arguments, **constants):
        binary = kernel.run(
            *arguments, grid=(programs,), warmup=True, **launches.options_for(arguments[0].device) | constants
        )
        program, buffers = parsed(binary), {}
        passed = [
            each for each, kind in zip(arguments, binary.src.signature.values(), strict=False) if kind != "constexpr"
        ]
        values = [as_pointer(each, buffers) if torch.is_tensor(each) else each for each in passed]
        nulls = [0] * (len(program.parameters) - len(values))  # for Triton's own scratch memory
        counts.update(program.launch(programs, values + nulls, schedule))
        counts[kernel.fn.__name__] += 1

    launches.launch = launch
    backend = importlib.import_module(f"{package}.backend").TritonBackend(host_backend, fall_back=False)
    backend.checks_kernels = False
    return case(backend), counts


def check(name, package=gpu.__name__, schedules=ptx.SCHEDULES):
    expected, results = CASES[name](host_backend()), [simulate(CASES[name], package, each) for each in schedules]
    for found, _ in results:
        assert_close(name, found, expected)
        for ours, first in zip(found, results[0][0], strict=True):
            assert ours.equal(first), "the result depends on the schedule"
    return {key for key in results[0][1] if key.endswith("_kernel")}


def check_all(part):
    print(*sorted(set().union(*(check(name) for name in CASES if part in name))))


def check_with_one_tree(name):
    importlib.import_module(f"{gpu.__name__}.launches")._LEAST_TREES = 1
    print(*check(name))


def check_broken(file, old, new, name):
    """Prints how a copy of the kernels with one edit fails."""
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(Path(gpu.__file__).parent, Path(folder, "broken"))
        source = (copy / file).read_text()
        assert source.count(old) == 1, f"{file} does not hold {old!r} once"
        (copy / file).write_text(source.replace(old, new))
        _backends.__path__.append(folder)
        try:
            check(name, f"{_backends.__name__}.broken")
        except ptx.Fault as fault:
            print(fault.kind)
        except AssertionError:
            print("mismatch")


def measure_depth(shape, *sizes):
    """Prints the critical path of a projection of each size."""
    for size in map(int, sizes):
        case = functools.partial(chain_of, shape, size)
        (found,), counts = simulate(case)
        torch.testing.assert_close(found, case(host_backend())[0])
        print(counts["path"])


if __name__ == "__main__":
    torch.use_deterministic_algorithms(True)  # fresh memory is then NaN, so that reading it shows
    triton.runtime.driver.set_active(NoDevice("sm_80"))
    globals()[sys.argv[1]](*sys.argv[2:])
