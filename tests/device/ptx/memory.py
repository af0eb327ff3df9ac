"""Global and shared memory, with the record of accesses that finds races."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

ADDRESS_BITS = 40  # of an offset within a buffer; the bits above them number the buffer
EPOCH, MANY = 2048, 2047  # above any thread's number
some = np.count_nonzero  # much quicker than any() on short vectors


class Fault(Exception):
    """`kind` is "bounds", "alignment", "race", "uninitialised", "deadlock", "runaway" or "launch"."""

    def __init__(self, kind, message):
        super().__init__(f"{kind}: {message}")
        self.kind = kind


class Buffer:
    """Words, which of them a kernel may touch, and who last did so during this launch.

    An access is recorded as a stamp: its epoch times `EPOCH`, plus its thread, or `MANY` for several readers.
    """

    def __init__(self, name, words, allowed=None, initialised=True):
        self.name, self.words, self.initialised = name, words, initialised
        self.allowed = np.ones(len(words), bool) if allowed is None else allowed
        self.written, self.first_read, self.last_read = np.zeros((3, len(words)), np.int64)

    def locate(self, offsets, size):
        """The words of each lane's access, lane after lane."""
        unit, end = self.words.itemsize, self.words.nbytes
        if end < size or some(offsets.view("u8") > end - size):
            raise Fault("bounds", f"bytes {offsets.min()} to {offsets.max() + size} of {self.name}, which has {end}")
        if size % unit or some(offsets & size - 1):
            raise Fault("alignment", f"{size} bytes of {self.name}")
        at = offsets // unit if size == unit else (offsets[:, None] // unit + np.arange(size // unit)).ravel()
        if some(self.allowed[at]) < len(at):
            raise Fault("bounds", f"a gap between the views of {self.name}")
        return at

    def _order(self, block, earlier, stamps, what):
        if some(earlier >= block.first_epoch * EPOCH) < some(earlier):
            raise Fault("race", f"{what} of {self.name} by another block")
        if some((earlier >= block.epoch * EPOCH) & (earlier != stamps)):
            raise Fault("race", f"{what} of {self.name} by another thread, with no barrier between")

    def read(self, block, threads, offsets, size):
        at, now = self.locate(offsets, size), block.epoch * EPOCH
        if block.detect:
            stamps = (now + threads).repeat(len(at) // len(threads))
            written, last = self.written[at], self.last_read[at]
            self._order(block, written, stamps, "read after a write")
            if not self.initialised and some(written) < len(at):
                raise Fault("uninitialised", self.name)
            self.last_read[at] = stamps
            self.last_read[at[(last >= now) & (last != stamps) | (self.last_read[at] != stamps)]] = now + MANY
            self.first_read[at[last == 0]] = now
        return self.words[at]

    def write(self, block, threads, offsets, values):
        at, words = self.locate(offsets, values.nbytes // len(values)), values.view(self.words.dtype).ravel()
        # Triton's changes of layout let all threads that hold a copy of a value store it to shared memory.
        is_news = self.words[at] != words if self is block.shared else True
        self.words[at] = words
        if block.detect:
            stamps = (block.epoch * EPOCH + threads).repeat(len(at) // len(threads))
            self._order(block, self.written[at] * is_news, stamps, "write after a write")
            self._order(block, self.last_read[at], stamps, "write after a read")
            self._order(block, self.first_read[at], self.first_read[at], "write after a read")  # between blocks only
            if some(self.words[at] != words):
                raise Fault("race", f"lanes of one store disagree in {self.name}")
            self.written[at] = stamps


@dataclass(frozen=True)
class Pointer:
    buffer: Buffer
    offset: int = 0


@dataclass
class Block:
    """An epoch is the time between two barriers. Epochs are numbered through the whole launch."""

    buffers: list
    shared: Buffer
    counts: Counter
    detect: bool
    first_epoch: int
    epoch: int
