"""A warp's registers, and the operands that name them."""

import numpy as np

TYPES = {"pred": np.dtype(bool), "f32": np.dtype("f4"), "f64": np.dtype("f8")} | {
    f"{kind}{8 * size}": np.dtype(f"{code}{size}") for kind, code in ("bu", "uu", "si") for size in (1, 2, 4, 8)
}
TF32_BITS = np.uint32(0xFFFFE000)  # of a float32
LANES, EVERY = np.arange(32), np.ones(32, bool)


class Warp:
    def __init__(self, block, number, registers):
        self.block, self.threads = block, 32 * number + LANES
        self.registers = registers | {"%tid.x": self.threads.astype("u4"), "%laneid": LANES.astype("u4")}
        self.executed = 0


def reader(text, dtype):
    if text.startswith("!"):
        inner = reader(text[1:], dtype)
        return lambda warp: ~inner(warp)
    if text.startswith("%"):

        def read(warp):
            value = warp.registers[text]
            if value.dtype is dtype:
                return value
            return (value if value.itemsize == dtype.itemsize else value.astype(f"u{dtype.itemsize}")).view(dtype)

        return read
    bits = int(text[2:], 16) if text[:2] in ("0f", "0d") else 0 if text == "global_smem" else int(text.rstrip("U"), 0)
    constant = np.full(32, bits % 2**64, "u8")
    constant = constant != 0 if dtype.kind == "b" else constant.astype(f"u{dtype.itemsize}").view(dtype)
    return lambda warp: constant


def assign(warp, name, value, mask):
    if name == "_":
        return
    old = warp.registers[name]
    if value.itemsize != old.itemsize:  # a narrow load or conversion extends into its register
        value = value.astype(f"{value.dtype.kind}{old.itemsize}")
    warp.registers[name] = value if mask is EVERY else np.where(mask, value, old.view(value.dtype))


def vector(text):
    return [each.strip() for each in text.strip("{}").split(",")]
