"""Messages between the processes of a fit, on a gloo group of its own.

That group serves whatever backend the user's has, and it never times out: to wait for a slower process is no
failure, and a dead one closes its connections.

Every exchange begins with a roll call, an all-reduce of one fixed shape. A process that fails answers the next call
with that news. So the others hear of it wherever they are, and never wait for a message that will not come.
"""

import builtins
import contextlib
import datetime
import itertools
import os
import pickle
import time
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

_FOR_EVER = datetime.timedelta(days=365)
_SECONDS_BETWEEN_POLLS = 0.02


class _Answer(NamedTuple):
    """Each is true of a roll call if it is of any process."""

    failed: bool = False
    interrupted: bool = False
    busy: bool = False


class Channel:
    def __init__(self, group: Any) -> None:
        self.index, self.count = dist.get_rank(group), dist.get_world_size(group)
        store = dist.PrefixStore(f"ndtorch/{attempt()}/{next(_opened(group))}", group.get_group_store())
        self._gloo: Any = dist.ProcessGroupGloo(store, self.index, self.count, _FOR_EVER)
        self.is_broken = False
        self.reset()

    def reset(self) -> None:
        self._pending: tuple[Any, Tensor] | None = None
        self._last_poll, self._has_failed, self.interrupted = 0.0, False, False

    def _wait(self, work: Any) -> None:
        try:
            work.wait()
        except RuntimeError as error:
            self.is_broken = True
            raise RuntimeError(f"another process of this fit has died or left: {str(error)[:200]}") from None

    def _start(self, tensor: Tensor, operation: Any) -> Any:
        options = dist.AllreduceOptions()
        options.reduceOp = operation
        return self._gloo.allreduce([tensor], options)

    def _answer(self, failed: bool = False, busy: bool = False) -> None:
        flags = torch.tensor(_Answer(failed, self.interrupted, busy), dtype=torch.int32, device="cpu")
        self._pending = self._start(flags, dist.ReduceOp.MAX), flags

    def _hear(self) -> _Answer:
        assert self._pending
        (work, flags), self._pending = self._pending, None
        self._wait(work)
        heard = _Answer(*map(bool, flags.tolist()))
        self.interrupted |= heard.interrupted
        return heard

    def _hear_or_raise(self) -> _Answer:
        heard = self._hear()
        if heard.failed:
            self._has_failed = True
            process, (kind, message) = next((i, failure) for i, failure in enumerate(self._gather(None)) if failure)
            raise getattr(builtins, kind)(f"on process {process}: {message}")
        return heard

    def poll(self) -> None:
        """Answer a roll call as busy, without waiting for anyone."""
        if self._pending and self._pending[0].is_completed():
            self._hear_or_raise()
        if not self._pending and time.monotonic() >= self._last_poll + _SECONDS_BETWEEN_POLLS:
            self._last_poll = time.monotonic()
            self._answer(busy=True)

    def all_are_here(self) -> bool:
        """Answer one roll call, and wait for its result."""
        if self._pending:
            self._hear_or_raise()
        self._answer()
        return not self._hear_or_raise().busy

    def meet(self) -> None:
        while not self.all_are_here():
            pass

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        self.reset()
        try:
            yield
            self.meet()
        except BaseException as error:
            if not (self._has_failed or self.is_broken):
                with contextlib.suppress(RuntimeError):
                    self._tell(error)
            raise

    def _tell(self, error: BaseException) -> None:
        if not (self._pending and self._hear().failed):
            self._answer(failed=True)
            self._hear()
        kind = next(base.__name__ for base in type(error).__mro__ if base.__module__ == "builtins")
        takes_a_message = not (kind.startswith("Unicode") or kind.endswith("Group"))
        self._gather((kind if takes_a_message else "ValueError", str(error)))

    def reduce(self, tensor: Tensor, operation: Any) -> Tensor:
        """A host tensor, in place."""
        self.meet()
        self._wait(self._start(tensor, operation))
        return tensor

    def gather(self, value: Any) -> list[Any]:
        pickled = pickle.dumps(value)  # before the roll call, in case it fails
        self.meet()
        return [self._broadcast(pickled, source) for source in range(self.count)]

    def broadcast(self, value: Any) -> Any:
        pickled = pickle.dumps(value if self.index == 0 else None)
        self.meet()
        return self._broadcast(pickled, 0)

    def _gather(self, value: Any) -> list[Any]:
        return [self._broadcast(pickle.dumps(value), source) for source in range(self.count)]

    def _broadcast(self, pickled: bytes, source: int) -> Any:
        options = dist.BroadcastOptions()
        options.rootRank = source
        length = torch.tensor([len(pickled)], device="cpu")
        self._wait(self._gloo.broadcast([length], options))
        buffer = bytearray(pickled if source == self.index else int(length))
        self._wait(self._gloo.broadcast([torch.frombuffer(buffer, dtype=torch.uint8)], options))
        return pickle.loads(buffer)


def attempt() -> str:
    """Under `torchrun --max-restarts`, the store outlives the workers, and holds the addresses of dead ones."""
    return os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")


_channels: weakref.WeakKeyDictionary[Any, Channel] = weakref.WeakKeyDictionary()
_counters: weakref.WeakKeyDictionary[Any, Iterator[int]] = weakref.WeakKeyDictionary()


def _opened(group: Any) -> Iterator[int]:
    return _counters.setdefault(group, itertools.count())


def channel_of(group: Any) -> Channel:
    if group not in _channels or _channels[group].is_broken:
        _channels[group] = Channel(group)
    return _channels[group]
