"""Saving a run's whole state, so that it resumes exactly."""

import dataclasses
import time
from pathlib import Path
from typing import Any

import torch

from .._base.files import read_archive, write_archive
from .._base.types import Array
from .state import Batch, Ended, Run

Saved = tuple[dict[str, Any], dict[str, Array]]  # a header and arrays
_VERSION = 1
_WORK_PER_WRITE = 30  # times the duration of the last write


class Checkpoint:
    def __init__(self, path: Path, identity: dict[str, Any]) -> None:
        """`identity` describes the problem, in values that JSON keeps as they are."""
        self.path, self.identity, self._due = path, identity, 0.0

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def write(self, run: Run) -> None:
        began = time.monotonic()
        arrays = _flatten("batch", run.batch) | _flatten("ended", Ended.join(run.ended) if run.ended else None)
        if run.changes:
            run.changes = [run.all_changes()]
            arrays["change_ids"], arrays["changes"] = (each.cpu().numpy() for each in run.changes[0])
        place = {"seed": run.seed, "waiting": [run.waiting.start, run.waiting.stop], "iteration": run.iteration}
        write_archive(self.path, "checkpoint", _VERSION, {"problem": self.identity, **place}, arrays)
        self._due = began + _WORK_PER_WRITE * (time.monotonic() - began)

    def read(self, seed: int | None) -> Saved | None:
        """The saved run, if there is one. A seed of None accepts the run's own."""
        if not self.path.exists():
            return None
        header, arrays = read_archive(self.path, "checkpoint", _VERSION)
        differing = [name for name, value in self.identity.items() if header["problem"].get(name) != value]
        differing += ["seed"] * (seed not in (None, header["seed"]))
        if differing:
            raise ValueError(
                f"checkpoint {self.path} belongs to another problem: it differs in {', '.join(differing)}; "
                "delete it, or choose another path"
            )
        return header, arrays


def restore(saved: Saved, device: torch.device) -> Run:
    header, tensors = saved[0], {name: torch.from_numpy(array).to(device) for name, array in saved[1].items()}
    batch, ended = _restore("batch", Batch, tensors), _restore("ended", Ended, tensors)
    changes = [(tensors["change_ids"], tensors["changes"])] if "changes" in tensors else []
    return Run(header["seed"], range(*header["waiting"]), batch, header["iteration"], [ended] if ended else [], changes)


def _flatten(prefix: str, record: Batch | Ended | None) -> dict[str, Array]:
    arrays: dict[str, Array] = {}
    for name, value in (vars(record) if record else {}).items():
        entries = (
            {f"{name}.{mode}": each for mode, each in enumerate(value)} if isinstance(value, list) else {name: value}
        )
        arrays |= {f"{prefix}.{key}": tensor.cpu().numpy() for key, tensor in entries.items()}
    return arrays


def _restore(prefix: str, kind: Any, tensors: dict[str, torch.Tensor]) -> Any:
    def value(key: str) -> Any:
        return (
            tensors[key] if key in tensors else [each for name, each in tensors.items() if name.startswith(key + ".")]
        )

    return (
        kind(*(value(f"{prefix}.{each.name}") for each in dataclasses.fields(kind)))
        if f"{prefix}.ids" in tensors
        else None
    )
