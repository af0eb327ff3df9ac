"""Instructions that act on each lane alone."""

import operator

import numpy as np

from .registers import TF32_BITS, TYPES, assign, reader, vector


def _wide(value):
    return value.astype(f"{value.dtype.kind}{2 * value.itemsize}")


def _high(a, b):
    return np.array([x * y >> 8 * a.itemsize for x, y in zip(a.tolist(), b.tolist(), strict=True)], a.dtype)


def _quotient(a, b):
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


def _fma(a, b, c):
    wide = np.float64 if a.itemsize == 4 else np.longdouble
    return (a.astype(wide) * b + c).astype(a.dtype)


def _division_by_reciprocal(a, b):
    """As the hardware does `div.full`: a times a rounded 1 / b, with an extreme b scaled first."""
    scale = np.where(abs(b) > 2.0**126, 0.25, np.where(abs(b) < 2.0**-126, 2.0**24, 1)).astype("f4")
    return (a * scale) * (1 / (b * scale))


def _shift_right(a, count):
    bits = 8 * a.itemsize
    return a >> np.minimum(count, bits - (a.dtype.kind == "i")).astype(a.dtype)


def _extract(a, start, length):
    bits = 8 * a.itemsize
    start, length = start.astype(a.dtype), length.astype(a.dtype)
    return (a << (bits - start - length)) >> (bits - length)


def _permuted_bytes(a, b, selector):
    """Each nibble of the selector picks one of the eight bytes; with its top bit, that byte's sign."""
    nibbles = selector[:, None] >> np.arange(0, 16, 4, dtype="u4") & 15
    picked = np.take_along_axis(np.stack([a, b], 1).view("u1"), nibbles & 7, 1)
    return np.where(nibbles & 8, (picked.view("i1") >> 7).view("u1"), picked).view("u4")[:, 0]


def _flushed(value):
    return np.where(abs(value) < np.finfo(value.dtype).tiny, value * 0, value) if value.dtype.kind == "f" else value


def _comparison(name):
    if name in ("nan", "num"):
        return lambda a, b: (np.isnan(a) | np.isnan(b)) == (name == "nan")
    test = getattr(operator, {"lo": "lt", "ls": "le", "hi": "gt", "hs": "ge"}.get(name, name[:2]))
    if name.endswith("u"):
        return lambda a, b: test(a, b) | (a != a) | (b != b)
    return (lambda a, b: (a < b) | (a > b)) if name == "ne" else test


def _conversion(target, flags):
    rounding = {"rni": np.rint, "rzi": np.trunc, "rmi": np.floor, "rpi": np.ceil}
    whole = next((rounding[flag] for flag in flags if flag in rounding), None)
    if "sat" in flags:
        return lambda a: np.nan_to_num(a).clip(0, 1).astype(target)
    return lambda a: (whole(a) if whole else a).astype(target)


PLAIN = {
    "mov": lambda a: a, "cvta": lambda a: a, "add": np.add, "sub": np.subtract, "mul": np.multiply,
    "mad": lambda a, b, c: a * b + c, "fma": _fma, "div": _quotient, "rem": np.fmod, "rcp": np.reciprocal,
    "neg": np.negative, "abs": np.abs, "min": np.fmin, "max": np.fmax, "ex2": np.exp2, "lg2": np.log2,
    "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert,
}  # fmt: skip
KNOWN_FLAGS = {"rn", "lo", "ftz", "approx", "to", "global"}


def _operation(name, flags, types):
    """The function of an instruction that acts on each lane alone, and the types of its sources."""
    kind, count = types[-1], TYPES["u32"]
    if name == "setp" and set(flags[1:]) <= {"ftz"}:
        return _comparison(flags[0]), [kind] * 2
    if name == "selp":
        return (lambda a, b, c: np.where(c, a, b)), [kind, kind, TYPES["pred"]]
    if name == "cvt" and flags == ["rna", "tf32"]:  # to nearest, with ties away from zero
        return (lambda a: (a + np.uint32(0x1000)) & TF32_BITS), [count]
    if name == "cvt" and set(flags) <= {"rn", "rni", "rzi", "rmi", "rpi", "sat", "ftz"}:
        return _conversion(types[0], flags), [kind]
    if name in ("shl", "shr"):
        return (_shift_right if name == "shr" else lambda a, n: a << np.minimum(n, 64).astype(a.dtype)), [kind, count]
    if name == "bfe":
        return _extract, [kind, count, count]
    if name == "mul" and flags in (["wide"], ["hi"]):
        return (_high if flags == ["hi"] else lambda a, b: _wide(a) * _wide(b)), [kind] * 2
    if name == "mad" and flags == ["wide"]:
        return (lambda a, b, c: _wide(a) * _wide(b) + c), [kind, kind, np.dtype(f"{kind.kind}{2 * kind.itemsize}")]
    if name in ("min", "max") and flags == ["NaN"]:
        return (np.minimum if name == "min" else np.maximum), [kind] * 2
    if name == "prmt" and not flags:
        return _permuted_bytes, [count] * 3
    if name == "div" and flags == ["full"]:
        return _division_by_reciprocal, [kind] * 2
    if name in PLAIN and set(flags) <= KNOWN_FLAGS:
        return PLAIN[name], [kind] * 3
    raise NotImplementedError(".".join([name, *flags]))


def lanewise(name, flags, types, operands):
    function, kinds = _operation(name, flags, types)
    target, sources = operands[0], [reader(text, kind) for text, kind in zip(operands[1:], kinds, strict=False)]
    if len(sources) == 2 and "ftz" not in flags:
        first, second = sources
        return lambda warp, mask: assign(warp, target, function(first(warp), second(warp)), mask)
    if "ftz" in flags:
        return lambda warp, mask: assign(warp, target, _flushed(function(*[_flushed(s(warp)) for s in sources])), mask)
    return lambda warp, mask: assign(warp, target, function(*[source(warp) for source in sources]), mask)


def repack(kind, target, source):
    """`mov` between a register and a vector of its parts."""
    if source.startswith("{"):
        parts = [reader(text, np.dtype(f"u{kind.itemsize // len(vector(source))}")) for text in vector(source)]
        return lambda warp, mask: assign(warp, target, np.stack([p(warp) for p in parts], 1).view(kind)[:, 0], mask)
    whole, names = reader(source, kind), vector(target)

    def unpack(warp, mask):
        columns = whole(warp).copy().view(f"u{kind.itemsize // len(names)}").reshape(32, -1).T
        for name, column in zip(names, columns, strict=True):
            assign(warp, name, column.copy(), mask)

    return unpack
