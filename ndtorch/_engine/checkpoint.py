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
from torch import Tensor

from .._base.files import check_writable, read_archive, remove_partial_files, sibling, write_archive
from .._base.precision import onto
from .._base.types import Array
from .._solvers.solver import Solver
from .._solvers.state import Batch, State
from .run import Finished, Run, Wave

VERSION = 3
_WORK_PER_WRITE = 30  # times the duration of the last write
_PATIENCE = 1.0  # seconds that a write may wait for the iteration at which the host looks at the device anyway
_RENAMED_SINCE_1 = {"anchor": "measured", "pace": "next_momentum", "calm": "stalls", "done": "converged"}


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

    def is_due(self, at_upkeep: bool) -> bool:
        return self._path is not None and time.monotonic() >= (self._due if at_upkeep else self._overdue)

    def write(self, run: Run, at_upkeep: bool = True) -> None:
        if self._path is None:
            return
        began = time.monotonic()
        waves = [[len(wave.state), wave.iteration] for wave in run.paused]
        header = {"problem": self._identity, "seed": run.seed, "waiting": [run.waiting.start, run.waiting.stop]}
        header |= {"iteration": run.wave.iteration if run.wave else 0, "paused": waves}
        try:
            write_archive(self._path, "checkpoint", VERSION, header, _arrays(run))
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                message = f"could not write the checkpoint {self._path} ({error}); the fit goes on, and will try again"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
        interval = _WORK_PER_WRITE * (time.monotonic() - began)
        self._overdue = began + max(interval, _PATIENCE)
        if at_upkeep:
            self._due = began + interval


def _fields(state: State) -> dict[str, Any]:
    """The solver's own stand beside the others."""
    return {name: value for name, value in (vars(state) | vars(state.own)).items() if name != "own"}


def _arrays(run: Run) -> dict[str, Array]:
    records = {
        "batch": _fields(run.wave.state) if run.wave else {},
        "paused": _fields(State.joined_with(*(wave.state for wave in run.paused))) if run.paused else {},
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
        ids, n_iter = begun.ids.cpu().numpy(), begun.n_iter.cpu().numpy()
        arrays["change_ids"], arrays["changes"] = np.repeat(ids, n_iter), np.concatenate(run.changes_of(ids, n_iter))
    return arrays


def restore(saved: Saved, solver: Solver) -> Run:
    header, device = saved.header, solver.problem.operand.device
    tensors = {name: onto(torch.from_numpy(array), device) for name, array in saved.arrays.items() if name != "changes"}
    run = Run(header["seed"], range(*header["waiting"]))
    if batch := _record("batch", tensors):
        run.wave = Wave(_state(batch, solver, header["version"]), header["iteration"])
    if paused := _record("paused", tensors):
        joined, counts = _state(paused, solver, header["version"]), [count for count, _ in header["paused"]]
        parts = torch.arange(len(joined), device=device).split(counts)
        run.paused = [
            Wave(joined.take(part), iteration) for part, (_, iteration) in zip(parts, header["paused"], strict=True)
        ]
    if ended := _record("ended", tensors):
        run.finished = [Finished(**ended)]
        if header["version"] == 1:
            _pause_unconverged(run, solver)
    if "change_ids" in tensors and (begun := run.begun()):
        run.changes = [(tensors["change_ids"], torch.from_numpy(saved.arrays["changes"]).to(begun.objective))]
    return run


def _record(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for key, tensor in tensors.items():
        group, _, rest = key.partition(".")
        name, _, mode = rest.partition(".")
        if group == prefix and mode:
            record.setdefault(name, []).append(tensor)
        elif group == prefix:
            record[_RENAMED_SINCE_1.get(name, name)] = tensor
    return record


def _state(record: dict[str, Any], solver: Solver, version: int) -> State:
    """What an older version lacks takes its first value."""
    own = solver.begin(record["factors"], record["objective"])
    if version == 2 and solver.work:  # it kept its multipliers under this name, in every other spell
        record = record | {"previous": record["factors"]}

    def known_to(batch: Batch) -> dict[str, Any]:
        found = {name: value for name, value in record.items() if name in vars(batch)}
        if any(len(value) != len(getattr(batch, name)) for name, value in found.items() if name != "spare"):
            raise ValueError("its arrays differ in length")
        return found

    fresh = State.at(record["ids"], record["factors"], [], own.updated(**known_to(own)), record["objective"])
    return fresh.updated(**known_to(fresh))


def _pause_unconverged(run: Run, solver: Solver) -> None:
    """Version 1 kept only the factors of a wave that reached max_iter. If that is raised, it goes on from them."""
    ended = _state(vars(run.finished[0]), solver, 1)
    for position in (~ended.converged).nonzero():
        state = ended.take(position)
        run.paused.append(Wave(state, int(state.n_iter)))
    run.finished = [Finished.of(ended, ended.converged)] if ended.converged.any() else []
