"""The `ndtorch` command."""

import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from .. import distributed
from .._base import checks
from .._base.files import check_writable
from .._factorization import load
from .._fitting import Interrupted
from .._inputs.table import broadcast
from .._orders.plan import NAMES
from .._team import Team
from .arguments import UsageError, parser
from .readers import read_poset, read_tensor


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status is 0, or 1 for an error, 2 for wrong usage and 130 for Ctrl-C."""
    try:
        options = vars(parser().parse_args(arguments))
        with warnings.catch_warnings():
            warnings.simplefilter("always", checks.ConvergenceWarning)
            warnings.showwarning = lambda message, *_, **__: _report("warning", message)
            if options.pop("command") == "fit":
                return _fit(options)
            fit = load(options["file"])
            print(fit, fit.compare_restarts(), sep="\n\n")
            return 0
    except KeyboardInterrupt:
        _report("error", "interrupted")
        return 130
    except (UsageError, ValueError, TypeError, OSError, RuntimeError, MemoryError) as error:
        _report("error", str(error) or type(error).__name__)
        return 2 if isinstance(error, UsageError) else 1


def _report(kind: str, message: Any) -> None:
    sys.stderr.write(f"ndtorch: {kind}: {' '.join(str(message).split())}\n")


def _fit(options: dict[str, Any]) -> int:
    team = distributed._Processes(None) if distributed._joined() else Team()
    out, quiet = options.pop("out"), options.pop("quiet")
    with team.together():
        if team.leads:
            check_writable("--out", out)
        for name in ("data", "mask", "cell_weights", "checkpoint"):
            if name in options and options[name].resolve() == out.resolve():
                raise ValueError(f"--out would overwrite the {name} file {out}; choose another path")
        orders = _read_orders(options.pop("order"))
        options["tensor"] = read_tensor(options.pop("data"), options.pop("key"), options.pop("shape"))
        options |= {name: read_tensor(options[name]) for name in ("mask", "cell_weights") if name in options}
        if isinstance(team, distributed._Processes) and options["split"] != "restarts":
            options |= _shard(options, team.index, team.count)
    try:
        fit, status = distributed.factorize(orders=orders, progress=not quiet and "auto", **options), 0
    except Interrupted as interruption:
        fit, status = interruption.fit, 130
    with team.together():
        if team.leads:
            type(fit)(fit._fits.on(None)).save(out)  # NumPy arrays, whichever file the data came from
    if team.leads and status:
        _report("error", f"interrupted; the work so far is in {out}")
    elif team.leads and not quiet:
        print(fit)
    return status


def _read_orders(given: list[tuple[int, str]]) -> dict[int, Any]:
    orders: dict[int, Any] = {}
    for mode, name in given:
        if mode in orders:
            raise ValueError(f"--order names mode {mode} twice")
        if name not in ("none", *NAMES) and not Path(name).exists():
            raise ValueError(f"--order takes none, {', '.join(NAMES)} or a JSON file, but there is no file {name!r}")
        orders[mode] = None if name == "none" else name if name in NAMES else read_poset(Path(name))
    return orders


def _shard(options: dict[str, Any], index: int, count: int) -> dict[str, Any]:
    """This process's slices of the tensor, mask and weights. A memory map stays one."""
    shape = tuple(options["tensor"].shape)
    mode = checks.mode_index("--split", options["split"], [None] * len(shape))
    if shape[mode] < count:
        raise ValueError(f"--split {mode} gives {shape[mode]} slices to {count} processes; choose a longer mode")
    first, last = (shape[mode] * each // count for each in (index, index + 1))

    def cut(array: Any) -> Any:
        if isinstance(array, torch.Tensor) and array.layout != torch.strided:
            return array.to_sparse_coo().narrow_copy(mode, first, last - first)
        return array[(slice(None),) * mode + (slice(first, last),)]

    extras = {name: broadcast(name, options[name], shape) for name in ("mask", "cell_weights") if name in options}
    return {"tensor": cut(options["tensor"])} | {name: cut(array) for name, array in extras.items()}
