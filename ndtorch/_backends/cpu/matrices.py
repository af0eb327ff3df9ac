"""Small dense linear algebra inside kernels, where a call to BLAS would cost more than the work.

Matrices are float64. Their rows are contiguous, and padded with zeros to whole vectors, unless stated.
"""

import math

import numpy as np
from numba.extending import register_jitable
from numpy.typing import DTypeLike

from ..._base.types import Array
from .access import load, store
from .compiler import at, helper
from .vectors import LANES, splat, total


@helper(inline=True)
def padded(length: int) -> int:
    """Rounded up to whole vectors. Python may call this too."""
    return (length + LANES - 1) & -LANES


def zeros(*shape: int, dtype: DTypeLike = np.float64) -> Array:
    """For Python: an array that starts on a cache line, so that no vector straddles two."""
    itemsize, count = np.dtype(dtype).itemsize, math.prod(shape)
    memory = np.zeros(count + 64 // itemsize, dtype)
    first = -memory.__array_interface__["data"][0] % 64 // itemsize
    return memory[first : first + count].reshape(shape)


@register_jitable
def scratch(rows: int, columns: int) -> Array:
    """`zeros` for kernels, with padded rows."""
    count = rows * padded(columns)
    memory = np.empty(count + LANES)
    first = -np.int64(memory.ctypes.data) % 64 // 8
    matrix = memory[first : first + count].reshape(rows, padded(columns))
    clear(matrix)
    return matrix


@helper()
def clear(matrix: Array) -> None:
    for row in range(len(matrix)):
        for column in range(0, matrix.shape[1], LANES):
            store(matrix, (row, column), 0.0)


@helper(strided=True)
def multiply(out: Array, left: Array, right: Array, sign: float) -> None:
    """out = left @ right if `sign` is 0, and out += sign * left @ right otherwise. `left` may have any strides.

    A step makes four rows by two vectors. Beyond the last row it makes that row again. It reads `out` before it
    writes any of it, so that does no harm.
    """
    rows, depth = left.shape
    width = out.shape[1]
    last = rows - 1
    for near in range(0, width, 2 * LANES):  # outermost, so that each part of `right` is fetched once
        far = near + LANES
        for first in range(0, rows, 4):
            a, b, c, d = at(first), at(min(first + 1, last)), at(min(first + 2, last)), at(min(first + 3, last))
            a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat(0.0)
            if far < width:
                for k in range(at(depth)):
                    x, y = load(right, (k, near)), load(right, (k, far))
                    a0, a1 = a0 + left[a, k] * x, a1 + left[a, k] * y
                    b0, b1 = b0 + left[b, k] * x, b1 + left[b, k] * y
                    c0, c1 = c0 + left[c, k] * x, c1 + left[c, k] * y
                    d0, d1 = d0 + left[d, k] * x, d1 + left[d, k] * y
            else:
                for k in range(at(depth)):
                    x = load(right, (k, near))
                    a0, b0 = a0 + left[a, k] * x, b0 + left[b, k] * x
                    c0, d0 = c0 + left[c, k] * x, d0 + left[d, k] * x
            for column in range(near, min(far + LANES, width), LANES):
                if sign:
                    a0, b0 = load(out, (a, column)) + sign * a0, load(out, (b, column)) + sign * b0
                    c0, d0 = load(out, (c, column)) + sign * c0, load(out, (d, column)) + sign * d0
                store(out, (a, column), a0)
                store(out, (b, column), b0)
                store(out, (c, column), c0)
                store(out, (d, column), d0)
                a0, b0, c0, d0 = a1, b1, c1, d1


@helper(strided=True)
def inner_products(out: Array, left: Array, right: Array) -> None:
    """out = left @ right.T, in steps of four rows by four. `out` needs no padding."""
    last_row, last_column = len(left) - 1, len(right) - 1
    for near in range(0, len(right), 4):
        p, q = at(near), at(min(near + 1, last_column))
        r, s = at(min(near + 2, last_column)), at(min(near + 3, last_column))
        for first in range(0, len(left), 4):
            a, b = at(first), at(min(first + 1, last_row))
            c, d = at(min(first + 2, last_row)), at(min(first + 3, last_row))
            ap = aq = ar = as_ = bp = bq = br = bs = cp = cq = cr = cs = dp = dq = dr = ds = splat(0.0)
            for k in range(0, left.shape[1], LANES):
                w, x, y, z = load(right, (p, k)), load(right, (q, k)), load(right, (r, k)), load(right, (s, k))
                row = load(left, (a, k))
                ap, aq, ar, as_ = ap + row * w, aq + row * x, ar + row * y, as_ + row * z
                row = load(left, (b, k))
                bp, bq, br, bs = bp + row * w, bq + row * x, br + row * y, bs + row * z
                row = load(left, (c, k))
                cp, cq, cr, cs = cp + row * w, cq + row * x, cr + row * y, cs + row * z
                row = load(left, (d, k))
                dp, dq, dr, ds = dp + row * w, dq + row * x, dr + row * y, ds + row * z
            out[a, p], out[a, q], out[a, r], out[a, s] = total(ap), total(aq), total(ar), total(as_)
            out[b, p], out[b, q], out[b, r], out[b, s] = total(bp), total(bq), total(br), total(bs)
            out[c, p], out[c, q], out[c, r], out[c, s] = total(cp), total(cq), total(cr), total(cs)
            out[d, p], out[d, q], out[d, r], out[d, s] = total(dp), total(dq), total(dr), total(ds)


@helper(strided=True)
def dot(left: Array, right: Array) -> float:
    products = splat(0.0)
    for k in range(0, len(left), LANES):
        products += load(left, k) * load(right, k)
    return total(products)


@helper(strided=True, inline=True)
def combine(out: Array, a: float, x: Array, b: float, y: Array) -> None:
    """out = a x + b y, for rows."""
    for k in range(0, len(out), LANES):
        store(out, k, a * load(x, k) + b * load(y, k))


@helper(strided=True)
def cholesky(matrix: Array, diagonal: Array) -> None:
    """Factor a symmetric matrix as U'U, in place, from its upper triangle.

    The reciprocals of U's diagonal go to `diagonal`. Zeros take its place, and that of what is before it in a vector.
    A pivot is kept above rounding, which amounts to a tiny ridge on a singular matrix.
    """
    size = len(matrix)
    for row in range(size):
        diagonal[row] = matrix[row, row]
    for first in range(0, size, LANES):
        last = min(first + LANES, size)
        multiply(matrix[first:last, first:], matrix[:first, first:last].T, matrix[:first, first:], -1.0)
        for row in range(first, last):
            line = matrix[row, first:]
            for above in range(first, row):
                combine(line, 1.0, line, -matrix[above, row], matrix[above, first:])
            diagonal[row] = 1 / math.sqrt(max(matrix[row, row], 1e-14 * diagonal[row], 1e-300))
            for column in range(first, row + 1):
                matrix[row, column] = 0.0
            combine(line, diagonal[row], line, 0.0, line)


@helper(strided=True)
def cholesky_solve(factor: Array, diagonal: Array, vector: Array) -> None:
    """Replace `vector` by the solution of U'U x = vector, with U as `cholesky` leaves it."""
    size, width = factor.shape
    for row in range(at(size)):  # this leaves U'y = vector solved but for the division, which comes below
        value = vector[row] * diagonal[row]
        for k in range(np.int64(row) & -LANES, width, LANES):
            store(vector, k, load(vector, k) - value * load(factor, (row, k)))
    for first in range((size - 1) & -LANES, -1, -LANES):
        last = min(first + LANES, size)
        for row in range(at(first), at(last)):  # first what is known already, for eight rows that need not wait
            products = splat(0.0)
            for k in range(first + LANES, width, LANES):
                products += load(vector, k) * load(factor, (row, k))
            vector[row] = vector[row] * diagonal[row] - total(products)
        for row in range(last - 1, first - 1, -1):
            value = vector[at(row)]
            for k in range(last - 1, row, -1):
                value -= factor[at(row), at(k)] * vector[at(k)]
            vector[at(row)] = value * diagonal[at(row)]
