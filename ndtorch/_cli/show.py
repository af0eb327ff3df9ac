"""`ndtorch show`."""

import argparse
import csv
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

from .._api.factorization import Factorization, load
from .._base.files import check_writable
from .fit import is_same_file

_FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")


def show(options: argparse.Namespace) -> int:
    fit = load(options.file).numpy()
    outputs = {flag: path for flag, path in (("--csv", options.csv), ("--figure", options.figure)) if path}
    for flag, path in outputs.items():
        check_writable(flag, path)
        if is_same_file(path, options.file):
            raise ValueError(f"{flag} would overwrite the fit {path}; choose another path")
    if options.figure:
        _save_figure(fit, options.figure)
    if options.csv:
        with open(options.csv, "w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(_rows(fit))
    print(fit, fit.compare_restarts(), sep="\n\n")
    return 0


def _rows(fit: Factorization) -> Iterator[list[Any]]:
    components = fit._restarts.description.components or [f"component {r}" for r in range(fit.rank)]
    yield ["mode", "label", *map(_as_text, components)]
    yield ["weights", "", *fit.weights.tolist()]
    for mode, (name, labels, factor) in enumerate(zip(fit.mode_names, fit.labels, fit.factors, strict=True)):
        for label, row in zip(labels or range(len(factor)), factor.tolist(), strict=True):
            yield [_as_text(mode if name is None else name), _as_text(label), *row]


def _as_text(label: Hashable) -> Any:
    """A spreadsheet would run text that begins like a formula. An apostrophe before it keeps it text."""
    if isinstance(label, int | float):
        return label
    text = str(label) if isinstance(label, str) else str(label).removesuffix(" 00:00:00")
    return f"'{text}" if text.startswith(_FORMULA_MARKS) or text.lstrip().startswith(_FORMULA_MARKS) else text


def _save_figure(fit: Factorization, path: Path) -> None:
    import importlib

    plot = importlib.import_module("ndtorch.plot")  # its error says what to install
    importlib.import_module("matplotlib").use("agg")
    plot.factors(fit).savefig(path, dpi=120, format=path.suffix[1:] or "png")
