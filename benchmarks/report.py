"""The table and the figure."""

import datetime
import math
import platform
import re
from importlib.metadata import version
from pathlib import Path

import torch
from matplotlib.figure import Figure

from .harness import Row

HEADER = "| Work | ndtorch | Beside | Its time | Ratio | Target | Note |\n|---|--:|---|--:|--:|---|---|"
_PACKAGES = ("torch", "numba", "tensorly", "scikit-learn", "scipy", "clarabel", "pyttb", "torchnmf", "torchisotonic")


def _duration(seconds: float) -> str:
    if not math.isfinite(seconds):
        return "not reached" if seconds > 0 else ""
    if seconds >= 100:
        return f"{seconds:,.0f} s"
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def _times(ratio: float) -> str:
    return "" if not math.isfinite(ratio) else f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.3g}×"


def line(row: Row) -> str:
    target = ""
    if row.target:
        met = row.ratio <= row.target if row.at_most else row.ratio >= row.target
        target = f"{'≤' if row.at_most else '≥'} {row.target:g}×{'' if met else ', **missed**'}"
    cells = row.work, _duration(row.ours), row.peer, _duration(row.theirs), _times(row.ratio), target, row.note
    return f"| {' | '.join(cells)} |"


def _hardware(device: str) -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    host = f"{model[1] if model else platform.processor()}, {torch.get_num_threads()} threads"
    return f"{torch.cuda.get_device_name(device)} (peers on {host})" if device.startswith("cuda") else host


def write(rows: list[Row], device: str, docs: Path) -> None:
    """Replace this kind of device's section of docs/benchmarks.md, and its figure."""
    kind, page = torch.device(device).type, docs / "benchmarks.md"
    packages = ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
    section = (
        f"## Results: {kind}\n\nMeasured on {datetime.date.today()} on {_hardware(device)}, with {packages}.\n\n"
        + "\n".join([HEADER, *map(line, rows)])
        + f"\n\n![Speed beside each peer](benchmarks-{kind}.png)\n"
    )
    others = re.sub(rf"## Results: {kind}\n.*?(?=^## |\Z)", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    page.write_text(f"{others.rstrip()}\n\n{section}")

    races = [row for row in rows if row.peer and not row.at_most and 0 < row.ratio < math.inf][::-1]
    figure = Figure((10, 1 + 0.3 * len(races)), layout="constrained")
    ax = figure.add_subplot(xscale="log", xlabel="times faster than the peer (black marks are targets)")
    ax.barh([f"{row.work}  |  {row.peer}" for row in races], [row.ratio for row in races], color="#7fb2d6")
    for height, row in enumerate(races):
        ax.text(1.08 * max(row.ratio, row.target or 0), height, _times(row.ratio), va="center", fontsize=8)
    ax.plot([row.target or math.nan for row in races], range(len(races)), "k|", markersize=11)
    ax.set(xlim=(0.7, 4 * max(row.ratio for row in races)), ylim=(-0.7, len(races) - 0.3))
    ax.tick_params(labelsize=8)
    figure.savefig(docs / f"benchmarks-{kind}.png", dpi=100)
