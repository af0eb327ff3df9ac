"""Who shares a fit. `Processes` itself is a single one; `splits` has the ways for several to share."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import torch

from .._inputs.data import Data, Layout
from .._operands.base import Operand
from .._operands.survey import Survey
from .._results.restarts import Restarts
from .run import Stop

Value = TypeVar("Value")


class Processes:
    index, count = 0, 1
    in_lockstep = False  # whether all take every step of the loop together

    def failing_together(self) -> contextlib.AbstractContextManager[None]:
        """If the work inside raises on any process, it soon raises on all."""
        return contextlib.nullcontext()

    def gather(self, value: Value) -> list[Value]:
        """Every process's value."""
        return [value]

    def broadcast(self, value: Value) -> Value:
        """The first process's value."""
        return value

    def require_same(self, describe: Callable[[], dict[str, Any]]) -> None:
        """Check that all processes describe the same problem."""

    def count_sharing(self, device: torch.device) -> int:
        """How many of the processes compute in this device's memory."""
        return 1

    # The data.

    def whole(self, data: Data) -> Layout:
        """That of the whole tensor."""
        return data.layout

    def cell_in_whole(self, index: list[int]) -> list[int]:
        return index

    def offset(self) -> list[int]:
        """Where this process's shard begins, if it has one."""
        return []

    def survey(self, own: Survey) -> Survey:
        """That of the whole tensor."""
        return own

    def share(self, own: Operand) -> Operand:
        """The operand of the whole tensor."""
        return own

    # The loop.

    def restart_ids(self, restarts: int) -> range:
        return range(restarts)

    def checkpoint_path(self, path: Path) -> Path | None:
        """This process's file, if it keeps one."""
        return path

    def confer(self, stop: Stop, checkpoint_due: bool) -> tuple[Stop, bool]:
        """After each iteration: what this process is to do, given what it and the others want."""
        return stop, checkpoint_due

    def collect(self, own: Restarts | None, stop: Callable[[], Stop]) -> tuple[Restarts, Stop]:
        """All restarts, and why the loops stopped. `stop` may change while this process waits for the others."""
        assert own is not None
        return own, stop()
