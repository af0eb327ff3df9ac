"""Loads and stores."""

import numpy as np

from .memory import ADDRESS_BITS, Fault
from .registers import LANES, TYPES, assign, reader, vector


def access(name, space, kind, operands):
    address, values = operands[::-1] if name == "ld" else operands
    base, _, shift = address.strip("[]").replace(" ", "").partition("+")
    names, shift = vector(values), int(shift or 0)
    if space == "param":
        return lambda warp, mask: assign(warp, names[0], warp.registers[base].view(kind), mask)
    pointer, size = reader(base, TYPES["s64" if space == "global" else "s32"]), kind.itemsize * len(names)
    sources = [reader(text, kind) for text in names] if name == "st" else None

    def act(warp, mask):
        block, offsets = warp.block, pointer(warp)[mask].astype(np.int64) + shift
        buffer = block.shared
        if space == "global":
            number = (int(offsets[0]) + (1 << ADDRESS_BITS - 1)) >> ADDRESS_BITS
            if not 0 < number <= len(block.buffers):
                raise Fault("bounds", f"wild address {int(offsets[0]):#x}")
            buffer, offsets = block.buffers[number - 1], offsets - (number << ADDRESS_BITS)
            distinct = set(offsets.tolist())
            block.counts["sectors"] += len({each >> 5 for each in distinct})
            block.counts["ideal sectors"] += -(-len(distinct) * size // 32)
        if sources:
            data = np.array([source(warp)[mask] for source in sources]).T.copy()
            buffer.write(block, warp.threads[mask], offsets, data)
            return
        loaded = np.zeros((len(names), 32), kind)
        loaded.T[mask] = buffer.read(block, warp.threads[mask], offsets, size).view(kind).reshape(-1, len(names))
        for target, value in zip(names, loaded, strict=True):
            assign(warp, target, value, mask)

    return act


def load_matrices(operands):
    """`ldmatrix`: lane 8 i + j points at row j of matrix i, whose four words go to lanes 4 j to 4 j + 3."""
    base, _, shift = operands[1].strip("[]").replace(" ", "").partition("+")
    pointer = reader(base, TYPES["s32"])

    def load(warp, mask):
        for number, name in enumerate(vector(operands[0])):
            rows = pointer(warp)[8 * number + LANES // 4].astype(np.int64) + int(shift or 0)
            warp.block.shared.locate(rows, 16)
            words = warp.block.shared.read(warp.block, warp.threads, rows + LANES % 4 * 4, 4)
            assign(warp, name, words.view("u4"), mask)

    return load
