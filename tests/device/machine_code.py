"""The kernels' machine code, compiled as the backend's own launches would compile it. No GPU is used.

This runs in a process of its own, without Triton's interpreter. `python -m tests.device.machine_code instructions
sm_80` prints the counts of docs/gpu.md.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
import triton
from triton.backends.compiler import GPUTarget

from ndtorch._backends import Second, host_backend
from ndtorch._backends.gpu import backend, launches

from . import kernel_cases

TARGETS = {f"sm_{arch}": GPUTarget("cuda", arch, 32) for arch in (75, 80, 90)} | {
    "gfx942": GPUTarget("hip", "gfx942", 64)
}
CUOBJDUMP = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
BYTES_PER_INSTRUCTION = 16


class NoDevice:
    """A driver that only names its target."""

    def __init__(self, target):
        self.get_current_target = lambda: TARGETS[target]
        self.get_current_device = lambda: 0
        self.get_current_stream = lambda device: 0


def compiled(case):
    """The binary and the constants of each of its launches."""
    found = []

    def launch(kernel, programs, *arguments, **constants):
        found.append(
            (
                kernel.run(
                    *arguments, grid=(programs,), warmup=True, **launches.options_for(arguments[0].device) | constants
                ),
                constants,
            )
        )

    launches.launch = launch
    gpu = backend.TritonBackend(host_backend, fall_back=False)
    gpu.checks_kernels = False
    case(gpu)
    return found


def dump(binary, option):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(binary.asm["cubin"])
        return subprocess.run([CUOBJDUMP, option, file.name], capture_output=True, text=True, check=True).stdout


def instructions_per_cell(case):
    """Of all threads, in the longest loop of the case's last launch."""
    binary, constants = compiled(case)[-1]
    branches = re.findall(r"/\*([0-9a-f]{4,})\*/[^;]*BRA[^;]*0x([0-9a-f]+) ?;", dump(binary, "-sass"))
    length = max(int(place, 16) - int(target, 16) for place, target in branches) // BYTES_PER_INSTRUCTION + 1
    return length * 32 * constants["num_warps"] / (constants.get("ROWS", 1) * constants["CELLS"])


def instructions():
    """For the Poisson gradient and Hessian in float32: dense at ranks 8 and 16, and sparse at rank 10."""
    for rank in (8, 16):
        print(
            instructions_per_cell(
                lambda gpu, rank=rank: kernel_cases.dense(torch.float32, 1.0, False, Second.HESSIAN, rank, gpu)
            )
        )
    print(instructions_per_cell(lambda gpu: kernel_cases.sparse(torch.float32, 1.0, True, Second.HESSIAN, 10, gpu)))


def kernels(part=""):
    """Prints each kernel that compiles. Fails if one spills registers in float32."""
    for name, case in (kernel_cases.CASES | kernel_cases.GREEDIEST).items():
        for binary, constants in compiled(case) if part in name else ():
            print(binary.name)
            if "float32" in name and "cubin" in binary.asm:
                assert "STACK:0 " in dump(binary, "-res-usage"), f"{name} spills with {constants}"


if __name__ == "__main__":
    task, target, *rest = sys.argv[1:]
    triton.runtime.driver.set_active(NoDevice(target))
    globals()[task](*rest)
