"""Run every benchmark, or the named ones. Each table of docs/benchmarks.md whose benchmarks all ran is rewritten.

Rows are printed to standard error, since some peers chatter on standard output.
"""

import argparse
import logging
import sys
import warnings
from functools import partial
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

from . import accuracy, costs, default, kernels, monotone, optima, projection, races, report, scale, scaling
from .harness import Row

SUITE = {
    **{group: (report.DEFAULT, partial(default.calls, group)) for group in default.GROUPS},
    "real": (report.RACES, races.real),
    "gaussian": (report.RACES, races.gaussian),
    "poisson": (report.RACES, races.poisson),
    "accuracy": (report.ACCURACY, accuracy.hidden),
    "subjects": (report.SUBJECTS, accuracy.new_subjects),
    "optima": (report.OPTIMA, optima.found),
    "monotone": (report.MONOTONE, monotone.regressions),
    "threads": (report.THREADS, scaling.threads),
    "kernels": (report.KERNELS, kernels.rates),
    "chains": (report.PROJECTION, projection.chains),
    "grid": (report.PROJECTION, projection.grid),
    "iterations": (report.COSTS, costs.iterations),
    "ranks": (report.COSTS, costs.ranks),
    "likelihoods": (report.COSTS, costs.likelihoods),
    "pooling": (report.COSTS, costs.pooling),
    "equivalents": (report.COSTS, costs.equivalents),
    "storage": (report.COSTS, costs.storage),
    "models": (report.COSTS, costs.models),
    "largest": (report.COSTS, scale.largest),
    "startup": (report.COSTS, scale.startup),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--device", default="cpu", help="where ndtorch runs; its peers run on the CPU")
    parser.add_argument("--only", nargs="+", choices=SUITE)
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # most calls here stop short on purpose
    logging.disable(logging.WARNING)  # pyttb logs every copy that it makes
    results: dict[str, list[Row]] = {}
    with threadpool_limits(torch.get_num_threads()):
        for section, measure in map(SUITE.__getitem__, options.only or SUITE):
            for row in measure(options.device):
                print(" | ".join(filter(None, report.cells(section, row).values())), file=sys.stderr)
                results.setdefault(section, []).append(row)
    partial_sections = {section for name, (section, _) in SUITE.items() if name not in (options.only or SUITE)}
    if whole := {section: rows for section, rows in results.items() if section not in partial_sections}:
        report.write(whole, options.device, Path(__file__).parents[1] / "docs")


if __name__ == "__main__":
    main()
