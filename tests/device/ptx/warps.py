"""Instructions that span a warp: shuffles, reductions, and the matrix products of tensor cores."""

import numpy as np

from .arithmetic import PLAIN
from .registers import LANES, TF32_BITS, TYPES, assign, reader, vector

GROUP, MEMBER = LANES // 4, LANES % 4


def shuffle(mode, operands):
    value, step, limit = (reader(text, TYPES["s32"]) for text in operands[1:4])

    def act(warp, mask):
        segment, clamp, by = limit(warp) >> 8 & 31, limit(warp) & 31, step(warp) & 31
        bound = LANES & segment | clamp & ~segment
        lane = {"bfly": LANES ^ by, "up": LANES - by, "down": LANES + by, "idx": LANES & segment | by & ~segment}[mode]
        valid = lane >= bound if mode == "up" else lane <= bound
        assign(warp, operands[0], value(warp)[np.where(valid, lane, LANES)], mask)

    return act


def reduction(mode, kind, operands):
    value, function = reader(operands[1], kind), PLAIN[mode]
    return lambda warp, mask: assign(warp, operands[0], np.full(32, function.reduce(value(warp)[mask]), kind), mask)


def matrix_product(shape, kind, operands):
    """`mma`: D = A B + C, in TF32 or float64. The fragments' layouts are from the PTX manual's section on it."""
    rows, columns, depth = shape
    places = {  # each register's row and column, in every lane
        "a": [(GROUP + down, MEMBER + across) for across in range(0, depth, 4) for down in range(0, rows, 8)],
        "b": [(MEMBER + down, GROUP) for down in range(0, depth, 4)],
        "c": [(GROUP + down, 2 * MEMBER + across) for down in range(0, rows, 8) for across in (0, 1)],
    }
    sources = {
        name: [reader(text, kind) for text in vector(each)] for name, each in zip("abc", operands[1:], strict=True)
    }

    def gathered(warp, name, *sides):
        matrix = np.empty(sides, kind)
        for place, source in zip(places[name], sources[name], strict=True):
            matrix[place] = source(warp)
        is_truncated = kind.itemsize == 4 and name != "c"
        return ((matrix.view("u4") & TF32_BITS).view(kind) if is_truncated else matrix).astype("f8")

    def multiply(warp, mask):
        product = gathered(warp, "a", rows, depth) @ gathered(warp, "b", depth, columns)
        result = (product + gathered(warp, "c", rows, columns)).astype(kind)
        for name, place in zip(vector(operands[0]), places["c"], strict=True):
            assign(warp, name, result[place], mask)

    return multiply
