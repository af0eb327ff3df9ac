"""One fit on several processes, through `torch.distributed`."""

import atexit
import builtins
import contextlib
import dataclasses
import itertools
import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ._base import checks
from ._factorization import Factorization
from ._factorize import with_defaults
from ._fitting import fit
from ._inputs.labelled import Axis, joined_axis
from ._inputs.table import Table
from ._operands import Operand
from ._operands.sharded import ShardedOperand
from ._operands.survey import Survey
from ._results.fits import Fits
from ._solvers.checkpoint import Saved
from ._team import Team

__all__ = ["factorize"]


def factorize(
    tensor: Any, rank: int, orders: Any = None, *, split: int | str = "restarts", group: Any = None, **options: Any
) -> Factorization:
    """`ndtorch.factorize`, called by every process of a group. Each gets the whole result.

    Parameters
    ----------
    tensor
        With `split="restarts"`, the whole tensor. Otherwise this process's slices along the mode `split`: the
        shards follow one another in the sequence of the processes, and may differ in size. `mask` and
        `cell_weights` belong to the shard; `orders` and `init` to the whole tensor.
    split : "restarts", or a mode's index or name
    group : ProcessGroup, optional
        By default all processes. Under `torchrun` that group is created if need be; with neither, this is a fit
        on one process.
    rank, orders, **options
        As in `ndtorch.factorize`, and the same on every process.
    """
    if not _joined():
        return fit(Team(), with_defaults(tensor, rank, orders, options))
    team = _SplitRestarts(group) if isinstance(split, str) and split == "restarts" else _SplitTensor(group, split)
    with team.together():
        arguments = with_defaults(tensor, rank, orders, options)
    team.same(lambda: {"split": str(split)})
    return fit(team, arguments)


def _joined() -> bool:
    """Whether there is a process group, after joining the one that `torchrun` describes."""
    if dist.is_available() and not dist.is_initialized() and {"RANK", "WORLD_SIZE", "MASTER_ADDR"} <= os.environ.keys():
        if torch.cuda.is_available():
            torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
        dist.init_process_group(
            "cpu:gloo,cuda:nccl" if torch.cuda.is_available() and dist.is_nccl_available() else "gloo"
        )
        atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
    return dist.is_available() and dist.is_initialized()


class _Processes(Team):
    def __init__(self, group: Any) -> None:
        self.group, self.index, self.count = group, dist.get_rank(group), dist.get_world_size(group)
        self.leads = self.index == 0

    def gather(self, value: Any) -> list[Any]:
        values = [None] * self.count
        dist.all_gather_object(values, value, self.group)
        return values

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            kind = next(base.__name__ for base in type(error).__mro__ if base.__module__ == "builtins")
            self.gather((kind if "Unicode" not in kind else "ValueError", str(error)))
            raise
        for process, failure in enumerate(self.gather(None)):
            if failure:
                raise getattr(builtins, failure[0])(f"on process {process}: {failure[1]}")

    def same(self, description: Callable[[], dict[str, Any]]) -> None:
        first, *others = self.gather(description())
        for process, other in enumerate(others, 1):
            if differing := [name for name in first if first[name] != other[name]]:
                raise ValueError(
                    f"processes 0 and {process} must pose one problem, but differ in {', '.join(differing)}"
                )


class _SplitRestarts(_Processes):
    def survey(self, own: Survey) -> Survey:
        first, *others = self.gather(own)
        for process, other in enumerate(others, 1):
            if not all(math.isclose(a, b, rel_tol=1e-4) for a, b in zip(first, other, strict=True)):
                raise ValueError(
                    f"split='restarts' needs the whole tensor on every process, but processes 0 and {process} hold "
                    "different data; pass split=mode for shards"
                )
        return first

    def restart_ids(self, restarts: int) -> range:
        return range(*(-(-restarts * index // self.count) for index in (self.index, self.index + 1)))

    def checkpoint_path(self, path: Path) -> Path:
        return path.with_name(f"{path.name}.{self.index}") if self.index else path

    def collect(self, fits: Fits | None, stop: int) -> tuple[Fits, int]:
        portable = fits and dataclasses.replace(fits.on(None), setting=dataclasses.replace(fits.setting, loss=None))
        parts, stops = zip(*self.gather((portable, stop)), strict=True)  # a callable loss may not pickle
        return Fits.join([part for part in parts if part]).ranked(), max(stops)


class _SplitTensor(_Processes):
    def __init__(self, group: Any, split: int | str) -> None:
        super().__init__(group)
        self.split, self.agree = split, self._maximum

    def _maximum(self, status: Tensor) -> Tensor:
        dist.all_reduce(status, dist.ReduceOp.MAX, self.group)
        return status

    def whole(self, table: Table) -> tuple[tuple[int, ...], list[Axis]]:
        """Every process checks the same gathered facts, so all raise or none does."""
        shapes, axes = zip(*self.gather((table.cells.shape, table.axes)), strict=True)
        mode = self.mode = checks.mode_index("split", self.split, [axis.name for axis in axes[0]])
        rest = [list(zip(*shard, strict=True)) for shard in zip(shapes, axes, strict=True)]
        for process, shard in enumerate(rest):
            if len(shard) != len(rest[0]) or any(shard[j] != rest[0][j] for j in range(len(shard)) if j != mode):
                raise ValueError(
                    f"shards must have the same sizes and labels outside mode {mode}, but that of process 0, of shape "
                    f"{shapes[0]}, differs from that of process {process}, of shape {shapes[process]}"
                )
        firsts = [0, *itertools.accumulate(shape[mode] for shape in shapes)]
        self.first, self.shape = firsts[self.index], (*shapes[0][:mode], firsts[-1], *shapes[0][mode + 1 :])
        return self.shape, [*axes[0][:mode], joined_axis([each[mode] for each in axes]), *axes[0][mode + 1 :]]

    def cell_in_whole(self, index: list[int]) -> list[int]:
        return [position + self.first * (mode == self.mode) for mode, position in enumerate(index)]

    def share(self, operand: Operand) -> Operand:
        return ShardedOperand(operand, self.shape, self.mode, self.first, self.group)

    def survey(self, own: Survey) -> Survey:
        return Survey.of_parts(self.gather(own))

    def checkpoint_path(self, path: Path) -> Path | None:
        return path if self.leads else None

    def resume(self, saved: Saved | None) -> Saved | None:
        return self.gather(saved)[0]
