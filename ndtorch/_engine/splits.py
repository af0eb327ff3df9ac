"""The two ways for several processes to share a fit: by its restarts, or by slices of its tensor."""

import atexit
import dataclasses
import itertools
import math
import os
import socket
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .._base import checks
from .._base.precision import widest
from .._inputs.axes import comparable, joined_axis
from .._inputs.data import Data, Layout
from .._losses import GAUSSIAN
from .._operands.base import Operand, without
from .._operands.sharded import ShardedOperand
from .._operands.survey import Survey
from .._results.restarts import Restarts
from .channel import attempt, channel_of
from .processes import Processes, Value
from .run import Stop


def processes_of(split: int | str, group: Any = None) -> Processes:
    """Those of the group, after joining the one that `torchrun` describes. With no group, a single process."""
    if not dist.is_available():
        return Processes()
    launched = {"RANK", "WORLD_SIZE", "MASTER_ADDR"} <= os.environ.keys()
    if "LOCAL_RANK" in os.environ and torch.cuda.is_available() and not torch.cuda.is_initialized():
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
    if launched and not dist.is_initialized():
        store, rank, count = next(dist.rendezvous("env://"))
        backend = "cpu:gloo,cuda:nccl" if torch.cuda.is_available() and dist.is_nccl_available() else "gloo"
        dist.init_process_group(
            backend, store=dist.PrefixStore(f"attempt {attempt()}", store), rank=rank, world_size=count
        )
        atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
    if not dist.is_initialized():
        return Processes()
    group = dist.group.WORLD if group is None else group
    if not isinstance(group, dist.ProcessGroup):
        if isinstance(group, int) and group == dist.GroupMember.NON_GROUP_MEMBER:
            raise ValueError(f"process {dist.get_rank()} is not in group; only its members may call factorize with it")
        raise TypeError(f"group must be a ProcessGroup, but got {checks.shown(group)}")
    return SplitRestarts(group, split) if isinstance(split, str) and split == "restarts" else SplitTensor(group, split)


class _Group(Processes):
    def __init__(self, group: Any, split: int | str) -> None:
        self._group, self._split, self._channel = group, split, channel_of(group)
        self.index, self.count = self._channel.index, self._channel.count

    def failing_together(self) -> AbstractContextManager[None]:
        return self._channel.failing_together()

    def gather(self, value: Value) -> list[Value]:
        return self._channel.gather(value)

    def broadcast(self, value: Value) -> Value:
        return self._channel.broadcast(value)

    def require_same(self, describe: Callable[[], dict[str, Any]]) -> None:
        first, *others = self.gather(describe())
        for process, other in enumerate(others, 1):
            if differing := [name for name in first if first[name] != other[name]]:
                raise ValueError(
                    f"processes 0 and {process} must pose one problem, but differ in {', '.join(differing)}"
                )

    def count_sharing(self, device: torch.device) -> int:
        """A GPU goes by its own name, since each process may number the GPUs differently."""
        has_name = device.type in ("cuda", "xpu")
        name = (
            getattr(getattr(torch, device.type).get_device_properties(device), "uuid", device) if has_name else device
        )
        place = socket.gethostname(), str(name)
        return self.gather(place).count(place)

    def whole(self, data: Data) -> Layout:
        self.require_same(lambda: {"split": str(self._split)})
        return self._whole(self.gather(data.layout))

    def _whole(self, layouts: list[Layout]) -> Layout:
        """Every process checks the same gathered facts, so all raise or none does."""
        raise NotImplementedError


def _modes(layout: Layout) -> list[tuple[Any, ...]]:
    return [(size, axis.name, comparable(axis.labels or ())) for size, axis in zip(*layout, strict=True)]


class SplitRestarts(_Group):
    def _different_data(self, process: int) -> ValueError:
        return ValueError(
            f"split='restarts' needs the whole tensor on every process, but processes 0 and {process} hold "
            "different data; pass split=mode for shards"
        )

    def _whole(self, layouts: list[Layout]) -> Layout:
        for process, layout in enumerate(layouts):
            if _modes(layout) != _modes(layouts[0]):
                raise self._different_data(process)
        return layouts[0]

    def _require_close(self, numbers: tuple[float, ...], rtol: float) -> None:
        first, *others = self.gather(numbers)
        for process, other in enumerate(others, 1):
            if not all(math.isclose(a, b, rel_tol=rtol) for a, b in zip(first, other, strict=True)):
                raise self._different_data(process)

    def survey(self, own: Survey) -> Survey:
        self._require_close((own.observed, own.nonzero, own.low, own.high, own.lightest, own.heaviest), 0.0)
        return self.broadcast(own)

    def share(self, own: Operand) -> Operand:
        """The loss of one random model tells apart data that differ only in where their values stand."""
        generator, wide = np.random.default_rng(0), widest(own.device)
        probe = [torch.from_numpy(generator.random((1, 2, size))).to(wide).to(own.device) for size in own.shape]
        self._require_close((float(own.loss(GAUSSIAN, probe)),), 1e-11 if wide == torch.float64 else 1e-5)
        return own

    def restart_ids(self, restarts: int) -> range:
        return range(*(-(-restarts * index // self.count) for index in (self.index, self.index + 1)))

    def checkpoint_path(self, path: Path) -> Path:
        return path.with_name(f"{path.name}.{self.index}") if self.index else path

    def confer(self, stop: Stop, checkpoint_due: bool) -> tuple[Stop, bool]:
        self._channel.interrupted |= stop == Stop.INTERRUPTED
        self._channel.poll()
        return Stop.INTERRUPTED if self._channel.interrupted else stop, checkpoint_due

    def collect(self, own: Restarts | None, stop: Callable[[], Stop]) -> tuple[Restarts, Stop]:
        while True:
            self._channel.interrupted |= stop() == Stop.INTERRUPTED
            if self._channel.all_are_here():
                break
        portable = own and dataclasses.replace(own.on(None), description=None)  # type: ignore[arg-type]
        parts, stops = zip(*self.gather((portable, stop())), strict=True)  # a callable loss may not pickle
        return Restarts.join([part for part in parts if part]).ranked(), max(stops)


class SplitTensor(_Group):
    in_lockstep = True

    def _whole(self, layouts: list[Layout]) -> Layout:
        first = layouts[0]
        mode = self._mode = checks.mode_index("split", self._split, first.names)
        for process, layout in enumerate(layouts):
            if len(layout.shape) != len(first.shape) or without(_modes(layout), mode) != without(_modes(first), mode):
                raise ValueError(
                    f"shards must have the same sizes and labels outside mode {mode}, but that of process 0, of shape "
                    f"{first.shape}, differs from that of process {process}, of shape {layout.shape}"
                )
        starts = list(itertools.accumulate((layout.shape[mode] for layout in layouts), initial=0))
        self._first, self._shape = starts[self.index], (*first.shape[:mode], starts[-1], *first.shape[mode + 1 :])
        joined = joined_axis([layout.axes[mode] for layout in layouts])
        return Layout(self._shape, [*first.axes[:mode], joined, *first.axes[mode + 1 :]])

    def cell_in_whole(self, index: list[int]) -> list[int]:
        return [position + self._first if mode == self._mode else position for mode, position in enumerate(index)]

    def offset(self) -> list[int]:
        return [self._first]

    def survey(self, own: Survey) -> Survey:
        return Survey.of_parts(self.gather(own))

    def share(self, own: Operand) -> Operand:
        return ShardedOperand(own, self._shape, self._mode, self._first, self._add_up)

    def _add_up(self, part: Tensor) -> Tensor:
        if part.device.type == "cpu":
            return self._channel.reduce(part, dist.ReduceOp.SUM)
        self._channel.meet()
        dist.all_reduce(part, group=self._group)
        return part

    def checkpoint_path(self, path: Path) -> Path | None:
        return None if self.index else path

    def confer(self, stop: Stop, checkpoint_due: bool) -> tuple[Stop, bool]:
        wishes = torch.tensor([stop, checkpoint_due], dtype=torch.float64, device="cpu")
        highest, due = self._channel.reduce(wishes, dist.ReduceOp.MAX).tolist()
        return Stop(int(highest)), bool(due)

    def collect(self, own: Restarts | None, stop: Callable[[], Stop]) -> tuple[Restarts, Stop]:
        assert own is not None
        return own, max(self.gather(stop()))
