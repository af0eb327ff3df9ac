"""`ndtorch check`: this machine's backend against a reference on the CPU."""

import argparse
import itertools
import platform
import time
from importlib.metadata import PackageNotFoundError, version

import torch

from .._backends import select_backend
from .._backends.native.engine import instruction_set
from .._base.precision import onto, widest
from .._base.version import __version__
from .._inputs.options import read_device
from .cases import Case, cases, large_cases

_TOLERANCES = {torch.float64: 1e-6, torch.float32: 2e-3}  # of the greatest error, as a share of the greatest value


def check(options: argparse.Namespace) -> int:
    default = torch.accelerator.current_accelerator(check_available=True)
    device = read_device(options.device, default)
    backend = select_backend(options.backend, device).name
    reference = "torch" if backend == "native" else "native"
    print(f"{_versions()}\n{_hardware(device)}: backend {backend!r}, against {reference!r} on the CPU\n")
    print("| Case | dtype | Error | ms | Reference, ms | Result |\n|---|---|--:|--:|--:|---|")
    failures = 0
    small = (cases(dtype) for dtype in dict.fromkeys([widest(device), torch.float32]))
    for case in itertools.chain(*small, large_cases() if options.time else ()):
        cells, passed = _compare(case, device, backend, reference)  # by name, or a small fit would go to the host
        failures += not passed
        print(f"| {case.name} | {str(case.data.dtype).removeprefix('torch.')} | {' | '.join(cells)} |", flush=True)
    print(f"\n{failures} cases FAILED." if failures else "\nAll cases agree.")
    return int(failures > 0)


def _timed(case: Case, device: torch.device, backend: str) -> tuple[torch.Tensor, float]:
    """The second run's result, on the host, and its milliseconds. In the first, Triton compiles."""
    data = onto(case.data, device)
    case.run(data, backend).cpu()
    began = time.perf_counter()
    return case.run(data, backend).cpu(), 1000 * (time.perf_counter() - began)


def _compare(case: Case, device: torch.device, backend: str, reference: str) -> tuple[list[str], bool]:
    try:
        found, taken = _timed(case, device, backend)
        expected, reference_taken = _timed(case, torch.device("cpu"), reference)
    except Exception as error:
        return ["", "", "", f"FAILED: {' '.join(str(error).split())[:200]}"], False
    error_share = float((found - expected).abs().max() / expected.abs().max())
    passed = error_share <= (case.tolerance or _TOLERANCES[case.data.dtype])
    return [f"{error_share:.1e}", f"{taken:.1f}", f"{reference_taken:.1f}", "ok" if passed else "MISMATCH"], passed


def _versions() -> str:
    def installed(name: str) -> str:
        try:
            return f"{name} {version(name)}"
        except PackageNotFoundError:
            return f"no {name}"

    packages = ", ".join(map(installed, ("torch", "triton")))
    return f"ndtorch {__version__}, {packages}, Python {platform.python_version()}, {platform.platform()}"


def _hardware(device: torch.device) -> str:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else f"{torch.get_num_threads()} threads"
    return f"CPU instruction set: {instruction_set()}\nDevice {device} ({name})"
