"""`ndtorch fit`."""

import argparse
import dataclasses
import os
import re
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .._api.factorization import Factorization
from .._api.fitting import Interrupted, run_request
from .._base import checks
from .._base.files import check_room, check_writable
from .._engine.memory import Memory
from .._engine.processes import Processes
from .._engine.run import Stop
from .._engine.solve import Outcome, check_affordable
from .._engine.splits import processes_of
from .._inputs.arguments import Arguments
from .._inputs.data import Data
from .._inputs.files import read_tensor
from .._inputs.long import LongTable, from_frame
from .._inputs.request import Request, read_request, read_tensor_argument
from .._inputs.tables import Wanted, is_table, read_table
from .._inputs.text import read_coordinates, read_poset
from .._operands.cells import DenseCells, SparseCells
from .._orders.constraints import NAMES
from .._orders.curve import Curve, parse_curve
from .report import report


def fit(options: argparse.Namespace) -> int:
    processes = processes_of(options.split)
    leads = processes.index == 0
    try:
        with processes.failing_together():
            if leads:
                _check_outputs(options)
            request = _read_request(options, processes)
            if leads:
                check_affordable(request, Memory(request))
                check_room("--out", options.out, _size_of_result(request))
            result = run_request(request, Factorization, processes, lambda outcome: _save(outcome, options.out, leads))
    except Interrupted:
        return 130
    if leads and not options.quiet:
        print(result)
    return 0


def _inputs(options: argparse.Namespace) -> dict[str, Path]:
    named = {name: getattr(options, name) for name in ("data", "mask", "cell_weights") if name in options}
    return named | {f"order {mode}": Path(name) for mode, name in options.order if _is_file(name)}


def _is_file(order: str) -> bool:
    return order not in ("none", *NAMES) and not order.startswith("curve:")


def is_same_file(first: Path, second: Path) -> bool:
    return first.samefile(second) if first.exists() and second.exists() else first.resolve() == second.resolve()


def _check_outputs(options: argparse.Namespace) -> None:
    check_writable("--out", options.out)
    checkpoint = {"checkpoint": options.checkpoint} if "checkpoint" in options else {}
    for name, path in (_inputs(options) | checkpoint).items():
        if is_same_file(path, options.out):
            raise ValueError(f"--out would overwrite the {name} file {options.out}; choose another path")


def _read_request(options: argparse.Namespace, processes: Processes) -> Request:
    given = {name: value for name, value in vars(options).items() if name in vars(Arguments())}
    orders = _read_orders(options.order)
    if options.modes:
        tensor, given["covariates"] = _read_long_table(options, orders)
    else:
        tensor = _read_tensor(options)
    given |= {name: read_tensor(given[name]) for name in ("mask", "cell_weights") if name in given}
    arguments = Arguments(progress=False if options.quiet else "auto").updated(given)
    data = read_tensor_argument(tensor, arguments)
    if processes.in_lockstep:
        data = _shard(data, options.split, processes)
    return read_request(data, options.rank, orders, arguments, processes.whole)


def _read_tensor(options: argparse.Namespace) -> Any:
    if is_table(options.data):
        raise ValueError(f"{options.data} is a table; name its columns, as in --modes child,age --value height")
    if any((options.value, options.weights, options.repeats, options.described_by, options.decimal)):
        raise ValueError("--value, --weights, --repeats, --covariates and --decimal are for a table, and need --modes")
    return read_tensor(options.data, options.key, options.shape, header=options.header, index_base=options.index_base)


def _read_long_table(options: argparse.Namespace, orders: dict[int | str, Any]) -> tuple[LongTable, Any]:
    """With the covariates, if there are any."""
    modes, covariates = options.modes, options.described_by or []
    if options.key or options.shape or options.header is not None or options.index_base is not None:
        raise ValueError("--key, --shape, --header and --index-base are not for a table")
    if covariates and "pooled" not in options:
        raise ValueError("--covariates describe the rows of a pooled mode, so they need --pooled")
    by_labels = (mode for mode, order in orders.items() if isinstance(order, str) or getattr(order, "at", 0) is None)
    ordered = {modes[checks.mode_index("--order", mode, modes)] for mode in by_labels}
    numbers = [name for name in (options.value, options.weights) if name is not None]
    frame = read_table(options.data, Wanted(modes, numbers, covariates, ordered), options.decimal)
    try:
        table = from_frame(frame, modes, options.value, weights=options.weights, repeats=options.repeats or "error")
    except ValueError as error:
        raise ValueError(
            re.sub(r"repeats='(\w+)'", r"--repeats \1", str(error)).replace("to modes", "to --modes")
        ) from None
    return table, frame[
        [modes[checks.mode_index("--pooled", options.pooled, modes)], *covariates]
    ] if covariates else None


def _read_orders(given: Iterable[tuple[int | str, str]]) -> dict[int | str, Any]:
    orders: dict[int | str, Any] = {}
    for mode, name in given:
        if mode in orders:
            raise ValueError(f"--order names mode {mode} twice")
        if _is_file(name) and not Path(name).exists():
            raise ValueError(
                f"--order takes none, {', '.join(NAMES)}, curve:... or a JSON file, but there is no file {name!r}"
            )
        if name.startswith("curve:"):
            orders[mode] = _read_curve(name.removeprefix("curve:"))
        else:
            orders[mode] = read_poset(Path(name)) if _is_file(name) else None if name == "none" else name
    return orders


def _read_curve(text: str) -> Curve:
    """`at=FILE` comes last, so that the file's name may hold commas."""
    words, has_at, name = text.partition("at=")
    return parse_curve(words, read_coordinates(Path(name)) if has_at else None)


def _shard(data: Data, split: int, processes: Processes) -> Data:
    """This process's slices. A memory map stays one."""
    cells, mode = data.cells, checks.mode_index("--split", split, data.layout.names)
    size, count = cells.shape[mode], processes.count
    if size < count:
        raise ValueError(f"--split {mode} gives {size} slices to {count} processes; choose a longer mode")
    assert isinstance(cells, DenseCells | SparseCells)
    own = slice(size * processes.index // count, size * (processes.index + 1) // count)
    axes = list(data.axes)
    if labels := axes[mode].labels:
        axes[mode] = dataclasses.replace(axes[mode], labels=labels[own], ascending=None)  # joining the shards finds it
    return dataclasses.replace(data, cells=cells.narrowed(mode, own), axes=axes)


def _size_of_result(request: Request) -> int:
    """In bytes, with room for a few hundred iterations' history and the header."""
    model, options = request.model, request.options
    factors = model.rank * (1 + sum(model.layout.shape)) * options.dtype.itemsize
    return options.restarts * (factors + 8 * min(options.max_iter, 300)) + 8192


def _save(outcome: Outcome, out: Path, leads: bool) -> None:
    """As NumPy arrays, whichever file the data came from. If `out` fails after all, the fit goes somewhere else."""
    if not leads:
        return
    result = Factorization(outcome.restarts.on(None))
    try:
        result.save(out)
    except (OSError, ValueError) as error:
        descriptor, elsewhere = tempfile.mkstemp(".npz", "ndtorch-fit-")
        os.close(descriptor)
        try:
            result.save(elsewhere)
        except OSError:
            os.unlink(elsewhere)
            raise error from None
        raise OSError(f"could not write {out} ({error}), so the fit is in {elsewhere}") from None
    if outcome.stop == Stop.INTERRUPTED:
        report("error", f"interrupted; the work so far is in {out}")
