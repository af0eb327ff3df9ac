"""Saving a run's whole state, so that it resumes exactly. docs/files.md describes the format."""

import contextlib
import os
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from .._base.files import check_writable, read_archive, remove_partial_files, sibling, write_archive
from .._base.precision import onto
from .._base.types import Array
from .._solvers.control import COLUMNS, field
from .._solvers.solver import Solver
from .._solvers.state import State
from .run import Finished, Run

VERSION = 4
_WORK_PER_WRITE = 30  # times the duration of the last write
_PATIENCE = (
    1.0  # seconds that a write may wait for a multiple of the rebalancing period, so that short runs write little
)
_RENAMED = {  # since versions 1 to 3
    "anchor": "measured",
    "pace": "next_momentum",
    "calm": "stalls",
    "done": "converged",
    "revivals": "reinitializations",
}
_SCHEDULE_OF_VERSION_3 = (  # the columns of its one array
    *("phase_is_lm", "phase_is_trial", "phase_iterations", "phase_work", "phase_allowance", "recent_gain"),
    *("recent_work", "rival_rate", "failed_trials", "last_objective", "unreviewed_work"),
)
_ON_THE_HOST = {"ids", "schedule", "doubts", *COLUMNS}


class Saved(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, Array]

    @property
    def identity(self) -> dict[str, Any]:
        return self.header["problem"]


@contextlib.contextmanager
def claimed(path: Path) -> Iterator[Saved | None]:
    """Keep other runs away from the file, and give what it holds."""
    check_writable("checkpoint", path)
    with _locked(path):
        remove_partial_files(path)
        saved = Saved(*read_archive(path, "checkpoint", VERSION)) if path.exists() else None
        if saved and not (isinstance(saved.header.get("problem"), dict) and "seed" in saved.header):
            raise ValueError(f"{path} is a damaged ndtorch checkpoint: its header is incomplete")
        yield saved


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The system drops the lock when its process dies. Where there are no locks, or no room for one, there is none."""
    name, descriptor = sibling(path, "lock"), None
    try:
        while descriptor is None:
            descriptor = os.open(name, os.O_CREAT | os.O_RDWR, 0o666)
            if not _lock(descriptor):
                os.close(descriptor)
                raise ValueError(f"checkpoint {path} is in use by another run; wait for it, or choose another path")
            if not (name.exists() and os.path.samestat(os.fstat(descriptor), name.stat())):  # its holder just ended
                os.close(descriptor)
                descriptor = None
    except OSError:
        pass
    try:
        yield
    finally:
        if descriptor is not None:
            _release(name, descriptor)


def _release(name: Path, descriptor: int) -> None:
    """The file goes while it is still locked, except on Windows, where an open file cannot be removed."""
    try:
        name.unlink()
    except OSError:
        os.close(descriptor)
        with contextlib.suppress(OSError):
            name.unlink()
    else:
        os.close(descriptor)


def _lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


class Checkpoint:
    """Writes a run to `path`. A process that shares another's file has a path of None, and only keeps in step."""

    def __init__(self, path: Path | None, identity: dict[str, Any]) -> None:
        self._path, self._identity = path, identity
        self._due, self._overdue, self._has_warned = 0.0, time.monotonic() + _PATIENCE, False

    def is_due(self, is_on_period: bool) -> bool:
        return self._path is not None and time.monotonic() >= (self._due if is_on_period else self._overdue)

    def write(self, run: Run, is_on_period: bool = True) -> None:
        if self._path is None:
            return
        began = time.monotonic()
        batches = [[len(batch), batch.iteration] for batch in run.paused]
        header = {"problem": self._identity, "seed": run.seed, "waiting": [run.waiting.start, run.waiting.stop]}
        header |= {"iteration": run.batch.iteration if run.batch else 0, "paused": batches}
        try:
            write_archive(self._path, "checkpoint", VERSION, header, _arrays(run))
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                message = f"could not write the checkpoint {self._path} ({error}); the fit goes on, and will try again"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
        interval = _WORK_PER_WRITE * (time.monotonic() - began)
        self._overdue = began + max(interval, _PATIENCE)
        if is_on_period:
            self._due = began + interval


def _fields(state: State) -> dict[str, Any]:
    """Step control's and the solver's own stand beside the others, each under its name."""
    control = {name: state.control[:, column] for name, column in COLUMNS.items()}
    return {"ids": state.ids, "factors": state.factors} | control | vars(state.own)


def _arrays(run: Run) -> dict[str, Array]:
    records = {
        "batch": _fields(run.batch) if run.batch else {},
        "paused": _fields(State.joined_with(*run.paused)) if run.paused else {},
        "reserves": _fields(run.reserves) if run.reserves else {},
        "ended": vars(Finished.joined_with(*run.finished)) if run.finished else {},
    }
    arrays: dict[str, Array] = {}
    for prefix, record in records.items():
        for name, value in record.items():
            entries = (
                {f"{name}.{mode}": each for mode, each in enumerate(value)}
                if isinstance(value, list)
                else {name: value}
            )
            arrays |= {f"{prefix}.{key}": tensor.cpu().numpy() for key, tensor in entries.items()}
    if begun := run.begun():  # an exception may have struck after an iteration's changes were noted, but not its state
        ids, n_iter = begun.ids.numpy(), begun.n_iter.numpy()
        arrays["change_ids"], arrays["changes"] = np.repeat(ids, n_iter), run.changes_of(ids, n_iter)
    return arrays


def restore(saved: Saved, solver: Solver) -> Run:
    header, version, device = saved.header, saved.header["version"], solver.problem.operand.device
    run = Run(header["seed"], range(*header["waiting"]))
    if batch := _record("batch", saved, device):
        run.batch = _state(batch, solver, version)
    if reserves := _record("reserves", saved, device):
        run.reserves = _state(reserves, solver, version)
    if paused := _record("paused", saved, device):
        joined, counts = _state(paused, solver, version), [count for count, _ in header["paused"]]
        if sum(counts) != len(joined):
            raise ValueError("its arrays differ in length")
        parts = np.split(np.arange(len(joined)), np.cumsum(counts)[:-1])
        run.paused = list(map(joined.take, parts))
    if ended := _record("ended", saved, device):
        run.finished = [Finished(**ended | {"objective": ended["objective"].double()})]
        if version == 1:
            _pause_unconverged(run, solver)
    if "change_ids" in saved.arrays:
        run.changes = [(saved.arrays["change_ids"], saved.arrays["changes"])]
    return run


def _record(prefix: str, saved: Saved, device: torch.device) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for key, array in saved.arrays.items():
        group, _, rest = key.partition(".")
        name, _, mode = rest.partition(".")
        name = _RENAMED.get(name, name)
        if group != prefix:
            continue
        tensor = torch.from_numpy(array) if name in _ON_THE_HOST else onto(torch.from_numpy(array), device)
        record[name] = [*record.get(name, []), tensor] if mode else tensor
    return record


def _migrated(record: dict[str, Any], solver: Solver, version: int) -> dict[str, Any]:
    record = dict(record)
    if version == 2 and solver.control.policy.work:  # it kept its multipliers under this name, in every other phase
        record["previous"] = record["factors"]
    if version == 3 and "schedule" in record:
        record |= zip(_SCHEDULE_OF_VERSION_3, record["schedule"].unbind(1), strict=True)
    if "doubts" in record:  # of version 3
        record |= {"is_retrying": record["doubts"] % 2, "fallbacks": record["doubts"] // 2}
    return record


def _state(record: dict[str, Any], solver: Solver, version: int) -> State:
    """What an older version lacks takes its first value."""
    record = _migrated(record, solver, version)
    factors, control = record["factors"], solver.control.start(record["objective"].numpy())
    own = solver.begin(factors, onto(record["objective"], factors[0].device))
    kept = {name: value for name, value in record.items() if name in vars(own)}
    columns = {name: value for name, value in record.items() if name in COLUMNS}
    lengths = {len(record["ids"]), len(factors[0]), *map(len, columns.values())}
    if len(lengths) > 1 or any(len(value) != len(getattr(own, name)) for name, value in kept.items()):
        raise ValueError("its arrays differ in length")
    field(control, "lost_trials")[:] = np.inf  # so that an older run ends where its release would have ended it
    for name, column in columns.items():
        field(control, name)[:] = column.numpy()
    return State(record["ids"], control, factors, own.updated(**kept), [])


def _pause_unconverged(run: Run, solver: Solver) -> None:
    """Version 1 kept only the factors of a batch that reached max_iter. If that is raised, it goes on from them."""
    (ended,) = run.finished
    states, has_converged = _state(vars(ended), solver, 1), ended.converged.numpy()
    run.paused += map(states.take, np.argwhere(~has_converged))
    run.finished = [ended.take(np.flatnonzero(has_converged))] if has_converged.any() else []
