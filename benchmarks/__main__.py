"""Run every benchmark and rewrite the results in docs/, or run the named ones and only print them.

Rows are printed to standard error, since some peers chatter on standard output.
"""

import argparse
import logging
import sys
import warnings
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

from . import costs, default, projection, races, report, scale
from .harness import Row

SUITE = {
    "default": (report.DEFAULT, default.calls),
    "real": (report.RACES, races.real),
    "gaussian": (report.RACES, races.gaussian),
    "poisson": (report.RACES, races.poisson),
    "sparse": (report.RACES, races.sparse),
    "chains": (report.PROJECTION, projection.chains),
    "grid": (report.PROJECTION, projection.grid),
    "iterations": (report.COSTS, costs.iterations),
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
    if not options.only:
        report.write(results, options.device, Path(__file__).parents[1] / "docs")


if __name__ == "__main__":
    main()
