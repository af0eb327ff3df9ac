"""What a checkpoint knows its data by. The definition is part of the checkpoint's format."""

import itertools
import zlib
from collections.abc import Iterable

import torch
from torch import Tensor

from . import tiling
from .cells import DenseCells, SparseCells, observed
from .placement import Placement
from .store import clean
from .streaming import parts_on, stream
from .survey import Survey


def _crc(tensors: Iterable[Tensor], value: int = 0) -> int:
    for tensor in tensors:
        value = zlib.crc32(tensor.contiguous().cpu().numpy().data, value)
    return value


def checksum(cells: DenseCells | SparseCells, survey: Survey, unit: float, placement: Placement) -> list[int]:
    """One CRC each of the indices of sparse cells, the values, and any weights. It ignores how they are cut up."""
    if isinstance(cells, SparseCells):
        return _of_sparse(cells, survey, unit, placement)
    sequence, sums = tiling.storage_sequence(cells.strides), [0] if survey.complete else [0, 0]
    for _, parts in stream(cells, placement, 1 << 20, by_chunks=False):
        cleaned = [part for part in clean(parts, survey, placement.dtype) if part is not None]
        sums = [_crc([part.permute(sequence)], value) for part, value in zip(cleaned, sums, strict=True)]
    return sums


def _of_sparse(cells: SparseCells, survey: Survey, unit: float, placement: Placement) -> list[int]:
    spans, firsts = list(cells.spans(placement.budget // 64)), [0, *itertools.accumulate(cells.shape)]
    index_type = torch.int32 if firsts[-1] < 2**31 else torch.int64
    rows = zip(cells.indices, firsts, strict=False)
    of_indices = _crc(index[span].to(index_type) + first for index, first in rows for span in spans)
    of_values = of_weights = 0
    for span in spans:
        values, weights = observed(parts_on(cells.read(span), placement.device), placement.dtype, survey.heaviest)
        of_values, of_weights = _crc([values * (1 / unit)], of_values), _crc([weights.to(values.dtype)], of_weights)
    return [of_indices, of_values] if cells.is_plain() and survey.heaviest == 1 else [of_indices, of_values, of_weights]
