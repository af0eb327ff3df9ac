"""The tables and the figure."""

import datetime
import math
import platform
import re
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import ndtorch as nd
from ndtorch._backends.native.engine import instruction_set

from .harness import Row
from .races import GOAL

DEFAULT, RACES, PROJECTION, COSTS = "The default call", "Races", "Projection", "Other costs"
ACCURACY, KERNELS = "Accuracy", "Kernels"
OPTIMA, SUBJECTS, MONOTONE = "Finding the best fit", "New subjects", "Monotone models"
THREADS = "Many threads: counted, not timed"
# In the page's sequence, each with its peers' packages.
_SECTIONS = {
    DEFAULT: (),
    RACES: ("tensorly", "scikit-learn", "pyplanc", "pygenten", "pyttb"),
    OPTIMA: ("tensorly", "scikit-learn"),
    THREADS: (),
    ACCURACY: ("tensorly", "statsmodels", "scikit-learn"),
    SUBJECTS: ("statsmodels",),
    MONOTONE: ("scikit-learn", "pytorch-lattice"),
    PROJECTION: ("scipy", "clarabel", "torchisotonic"),
    KERNELS: (),
    COSTS: (),
}
_PANELS = 6


def _duration(seconds: float) -> str:
    if not math.isfinite(seconds):
        return "not reached" if seconds > 0 else ""
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def _times(ratio: float) -> str:
    if not 0 < ratio < math.inf:
        return ""
    return f"{ratio:,.0f}×" if ratio >= 9.95 else f"{ratio:.2g}×"


def cells(section: str, row: Row) -> dict[str, str]:
    """By the headings of their columns."""
    if row.figures:
        return row.figures
    first = {"Work": row.work, "ndtorch": _duration(row.ours), "Beside": row.peer, "Its time": _duration(row.theirs)}
    if section == COSTS:
        return first | {"Times as long": _times(row.ours / row.theirs), "Note": row.note}
    ratio = _times(row.theirs / row.ours) or _times(row.ratio)
    return first | {"Times faster": f"**{ratio}**" if ratio and row.theirs < row.ours else ratio, "Note": row.note}


def _table(section: str, rows: list[Row]) -> str:
    table = [cells(section, row) for row in rows]
    headings = [heading for heading in table[0] if any(row[heading] for row in table)]
    lines = [headings, ["---"] * len(headings), *([row[heading] for heading in headings] for row in table)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _hardware(device: str) -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    host = f"{model[1] if model else platform.processor()}, {instruction_set()}, {torch.get_num_threads()} threads"
    return f"{torch.cuda.get_device_name(device)} (peers on {host})" if device.startswith("cuda") else host


def _loss_against_time(races: list[Row]) -> Figure:
    figure = Figure((12, 7), layout="constrained")
    works = list(dict.fromkeys(row.work for row in races))[:_PANELS]
    for position, work in enumerate(works, 1):
        ax = figure.add_subplot(2, -(-len(works) // 2), position)
        pairs = [(row.peer.replace("`", ""), row.curves) for row in races if row.work == work and row.curves]
        curves = {"ndtorch": pairs[0][1][0]} | {peer: theirs for peer, (_, theirs) in pairs}
        best = min(np.nanmin(curve.losses) for curve in curves.values())
        for name, curve in curves.items():
            ax.loglog(curve.seconds, (np.array(curve.losses) / best - 1).clip(1e-6), ".-", label=name)
        ax.axhline(GOAL - 1, color="0.5", linestyle=":")
        ax.set_title(work, fontsize=10)
        ax.tick_params(which="minor", labelbottom=False)
        ax.legend(fontsize=8)
    figure.supxlabel("seconds for a whole call")
    figure.supylabel("loss above the best, as a share of it (the dotted line is the goal)")
    return figure


def _sections_of(text: str) -> dict[str, str]:
    return {part.partition("\n")[0]: part.strip() for part in text.split("\n### ")[1:]}


def write(results: Mapping[str, list[Row]], device: str, docs: Path) -> None:
    """Replace these sections of this kind of device's results in docs/benchmarks.md, and the races' figure."""
    kind, page = torch.device(device).type, docs / "benchmarks.md"
    own = re.search(rf"^## Results: {kind}\n.*?(?=^## |\Z)", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    sections = _sections_of(own[0]) if own else {}
    for section, rows in results.items():
        figure = [f"![Loss against time, beside each peer](benchmarks-{kind}.png)"] * (section == RACES)
        packages = ", ".join(f"{name} {version(name)}" for name in ("torch", *_SECTIONS[section]))
        setting = f"{datetime.date.today()}; {_hardware(device)}; ndtorch {nd.__version__}, {packages}."
        sections[section] = "\n\n".join([section, *figure, _table(section, rows), setting])
    parts = [f"## Results: {kind}"]
    parts += [f"### {sections[name]}" for name in _SECTIONS if name in sections]
    others = page.read_text().replace(own[0], "") if own else page.read_text()
    page.write_text(others.replace("## Method\n", "\n\n".join([*parts, "## Method\n"])))
    if RACES in results:
        _loss_against_time(results[RACES]).savefig(docs / f"benchmarks-{kind}.png", dpi=90)
