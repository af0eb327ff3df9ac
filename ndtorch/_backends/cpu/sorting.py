"""A stable counting sort. It writes to one place per key in turn, where a gather would read all over memory."""

import numpy as np
import torch
from torch import Tensor

from ..._base.types import Array
from ..interface import Sorting
from .compiler import at, kernel
from .threads import run


@kernel()
def count_keys(first: int, last: int, keys: Array, counts: Array) -> None:
    for cell in range(at(first), at(last)):
        counts[at(keys[cell])] += 1


@kernel()
def distribute(first: int, last: int, keys: Array, places: Array, vector: Array, out: Array) -> None:
    """`places` has where each key's next element goes."""
    for cell in range(at(first), at(last)):
        key = at(keys[cell])
        out[at(places[key])] = vector[cell]
        places[key] += 1


def counting_sort(index: Tensor, size: int) -> Sorting:
    keys, starts = np.ascontiguousarray(index.numpy(), np.int32), np.zeros(size + 1, np.int64)
    run(count_keys, len(keys), 0, keys, starts[1:])  # a cost of zero keeps it on one thread, and so in sequence
    np.cumsum(starts, out=starts)
    is_sorted = (keys[1:] >= keys[:-1]).all()

    def apply(vector: Tensor) -> Tensor:
        if is_sorted:
            return vector
        given = vector.contiguous().numpy()
        out, bits = np.empty_like(given), f"i{given.itemsize}"  # so that one compilation serves each width
        run(distribute, len(keys), 0, keys, starts.copy(), given.view(bits), out.view(bits))
        return torch.from_numpy(out)

    return Sorting(torch.from_numpy(starts), apply)
