"""Run every benchmark and rewrite the results in docs/, or run the named ones and only print them."""

import argparse
import logging
import warnings
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

from . import gaussian, poisson, projection, report, scale

SUITE = {
    "chains": projection.chains,
    "grid": projection.grid,
    "iteration": gaussian.iteration,
    "restarts": gaussian.restarts,
    "monotone": gaussian.monotone,
    "unordered": gaussian.unordered,
    "poisson": poisson.dense,
    "solvers": poisson.solvers,
    "sparse": poisson.sparse,
    "growth": scale.growth,
    "largest": scale.largest,
    "startup": scale.startup,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--device", default="cpu", help="where ndtorch runs; its peers run on the CPU")
    parser.add_argument("--only", nargs="+", choices=SUITE)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="sklearn|tensorly|pyttb")
    logging.disable(logging.WARNING)  # pyttb logs every copy that it makes
    print(report.HEADER)
    rows = []
    with threadpool_limits(torch.get_num_threads()):
        for name in options.only or SUITE:
            for row in SUITE[name](options.device):
                print(report.line(row), flush=True)
                rows.append(row)
    if not options.only:
        report.write(rows, options.device, Path(__file__).parents[1] / "docs")


if __name__ == "__main__":
    main()
