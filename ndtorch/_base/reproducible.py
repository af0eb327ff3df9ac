"""Sums and products on the CPU whose rounding does not depend on the number of threads.

torch and its BLAS give each thread a share of a long sum, so the threads decide how it is rounded. Here the shares are
fixed, and threads only choose which of them to take.
"""

import contextlib

import torch
from torch import Tensor

from . import threads

_SHARES = 64
_SHORT_SUM = 1 << 14  # torch gives it to one thread
_SMALL_PRODUCT = 1 << 23  # multiplications; more threads would gain little on it


def total(vector: Tensor) -> float:
    if len(vector) <= _SHORT_SUM or vector.device.type != "cpu":
        return float(vector.sum())
    whole = len(vector) // _SHARES * _SHARES
    return float(vector[:whole].view(_SHARES, -1).sum(1).sum()) + float(vector[whole:].sum())


def times_transposed(left: Tensor, right: Tensor, out: Tensor | None = None) -> Tensor:
    """left @ right.T, for two matrices. Of the two products of a fit, this is the one whose sums BLAS cuts up."""
    (height, depth), width = left.shape, len(right)
    if left.device.type != "cpu":
        return torch.mm(left, right.T, out=out)
    with threads.for_blas(1):
        if height * depth * width <= _SMALL_PRODUCT or max(height, depth, width) < _SHARES:
            return torch.mm(left, right.T, out=out)
    out = left.new_empty((height, width)) if out is None else out
    if depth >= _SHARES * min(height, width) and depth >= max(height, width):  # then the partial sums take little room
        whole = depth // _SHARES * _SHARES
        shares = [each[:, :whole].unflatten(1, (_SHARES, -1)).transpose(0, 1) for each in (left, right)]
        torch.sum(torch.bmm(shares[0], shares[1].mT), 0, out=out)
        with threads.for_blas(1):
            return out.addmm_(left[:, whole:], right[:, whole:].T)
    tall, other, target = (left, right, out) if height >= width else (right, left, out.T)
    whole = len(tall) // _SHARES * _SHARES
    pieces, others = tall[:whole].unflatten(0, (_SHARES, whole // _SHARES)), other.expand(_SHARES, -1, -1)
    if height >= width:
        out[:whole] = torch.bmm(pieces, others.mT).flatten(0, 1)
    else:  # in this orientation, the copy moves whole runs of a row
        out[:, :whole].unflatten(1, pieces.shape[:2]).copy_(torch.bmm(others, pieces.mT).transpose(0, 1))
    with threads.for_blas(1):
        target[whole:] = tall[whole:] @ other.T
    return out


def times_each(matrix: Tensor, stack: Tensor) -> Tensor:
    """matrix @ each matrix of a stack. BLAS would cut those up if they were fewer than its threads."""
    is_small = len(matrix) * stack.numel() <= _SMALL_PRODUCT
    if len(stack) < _SHARES and stack.device.type == "cpu" and not is_small:
        return torch.stack([times_transposed(matrix, each.T) for each in stack])
    with threads.for_blas(1) if is_small else contextlib.nullcontext():
        return torch.bmm(matrix.expand(len(stack), -1, -1), stack)
