"""Running Python in a fresh process."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[1]


def python(*arguments, cwd=ROOT, check=True, timeout=400, **environment):
    """A variable given as None is removed from the environment."""
    variables = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)} | environment
    variables = {name: str(value) for name, value in variables.items() if value is not None}
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(command, cwd=cwd, env=variables, capture_output=True, text=True, timeout=timeout)
    assert not (check and result.returncode), result.stdout[-2000:] + result.stderr[-4000:]
    return result


def script(code, *arguments, **options):
    return python("-c", textwrap.dedent(code), *arguments, **options)


def torchrun(count, *arguments, **options):
    """Real gloo processes, on loopback."""
    meeting = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    loopback = "lo" if sys.platform == "linux" else "lo0"
    launcher = ["-m", "torch.distributed.run", f"--nproc-per-node={count}", *meeting]
    return python(*launcher, *arguments, GLOO_SOCKET_IFNAME=loopback, **options)
