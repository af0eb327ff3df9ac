"""Who shares a fit. A `Team` is one process; `ndtorch.distributed` has the teams of several."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from torch import Tensor

from ._inputs.labelled import Axis
from ._inputs.table import Table
from ._operands import Operand
from ._operands.survey import Survey
from ._results.fits import Fits
from ._solvers.checkpoint import Saved


class Team:
    agree: Callable[[Tensor], Tensor] | None = None  # see `Loop`
    leads = True  # shows the progress bar

    def gather(self, value: Any) -> list[Any]:
        """Every process's value."""
        return [value]

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Work that may fail. If it raises on any process, it raises on all."""
        yield

    def same(self, description: Callable[[], dict[str, Any]]) -> None:
        """Check that all processes describe the same problem."""

    def whole(self, table: Table) -> tuple[tuple[int, ...], list[Axis]]:
        """The shape and axes of the whole tensor."""
        return table.cells.shape, table.axes

    def cell_in_whole(self, index: list[int]) -> list[int]:
        return index

    def share(self, operand: Operand) -> Operand:
        return operand

    def survey(self, own: Survey) -> Survey:
        return own

    def restart_ids(self, restarts: int) -> range:
        return range(restarts)

    def checkpoint_path(self, path: Path) -> Path | None:
        """This process's file, if it keeps one."""
        return path

    def resume(self, saved: Saved | None) -> Saved | None:
        return saved

    def collect(self, fits: Fits | None, stop: int) -> tuple[Fits, int]:
        """All restarts and why the loops stopped, from this process's share of them."""
        assert fits is not None
        return fits, stop
