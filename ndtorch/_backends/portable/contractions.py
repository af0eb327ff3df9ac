"""The contractions of `Backend`, in torch. They hold the model of every cell and restart, so callers send few."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._base.precision import widest
from ..interface import Block, CellLoss, Segments
from . import pairs
from .blocks import add_at


def fold(partial: Tensor, before: Tensor, after: Tensor) -> Tensor:
    partial = partial.unflatten(-1, (before.shape[-1], -1, after.shape[-1]))
    if before.shape[-1] == 1:
        return torch.einsum("gwnb,gwb->gwn", partial[:, :, 0], after * before)
    return torch.einsum("gwnb,gwb->gwn", torch.einsum("gwanb,gwa->gwnb", partial, before), after)


def _weigh(terms: Tensor, weights: Tensor | None) -> Tensor:
    """A cell of no weight counts for nothing, even if its term is not finite."""
    if weights is None:
        return terms
    weights = weights.flatten(-min(weights.ndim, 3)).to(terms.dtype)
    return torch.where(weights > 0, terms * weights, 0.0)


def _dense_cells(block: Block, factors: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The data as (cells,), or with a leading axis if each restart has its own, and the (restarts, cells) model."""
    own, outer, inner = factors
    lines = (own.unsqueeze(-1) * outer.unsqueeze(-2)).flatten(2)
    return block.values.flatten(-3).to(own.dtype) * block.scale, torch.bmm(lines.mT, inner).flatten(1)


def dense_loss(loss: CellLoss, block: Block, factors: Sequence[Tensor]) -> Tensor:
    values = loss.values(*_dense_cells(block, factors))
    return _weigh(values, block.weights).sum(-1, dtype=widest(values.device))


def dense_terms(loss: CellLoss, block: Block, factors: Sequence[Tensor], majorant: bool) -> tuple[Tensor, Tensor]:
    def contract(terms: Tensor, outer: Tensor, inner: Tensor) -> Tensor:
        lines = _weigh(terms, block.weights).reshape(len(terms), -1, inner.shape[-1])
        partial = torch.bmm(inner, lines.mT).unflatten(-1, (-1, outer.shape[-1]))
        return (partial * outer.unsqueeze(-2)).sum(-1)

    first, second = loss.terms(*_dense_cells(block, factors), majorant)
    others = factors[1:]
    return contract(first, *others), contract(second, *(others if majorant else map(pairs.products, others)))


def _owners(cells: Segments) -> Tensor:
    """Each cell's index in the mode by which they are sorted."""
    positions = torch.arange(len(cells.values), device=cells.values.device)
    return torch.searchsorted(cells.starts[1:], positions, right=True)


def _products(cells: Segments, factor: Tensor, others: Sequence[Tensor]) -> Tensor:
    """(restarts, rank, cells): the product of each cell's rows in the other modes."""
    product = factor.new_ones((*factor.shape[:2], len(cells.values)))
    table = torch.cat(list(others), 2) if others else factor
    for index in cells.others:
        product *= table.index_select(2, index)
    return product


def listed_mttkrp(cells: Segments, factor: Tensor, others: Sequence[Tensor]) -> Tensor:
    return add_at(_products(cells, factor, others) * cells.values, _owners(cells), factor.shape[-1])


def listed_loss(loss: CellLoss, cells: Segments, factor: Tensor, others: Sequence[Tensor]) -> Tensor:
    model = (_products(cells, factor, others) * factor.index_select(2, _owners(cells))).sum(1)
    values = loss.values(cells.values.to(model.dtype), model)
    if cells.zeros:
        values -= 0.5 * model * model if loss.beta == 2 else model
    return _weigh(values, cells.weights).sum(-1, dtype=widest(values.device))


def listed_terms(
    loss: CellLoss, cells: Segments, factor: Tensor, others: Sequence[Tensor], majorant: bool
) -> tuple[Tensor, Tensor]:
    def contract(terms: Tensor, columns: Tensor) -> Tensor:
        return add_at(columns * _weigh(terms, cells.weights).unsqueeze(1), owners, factor.shape[-1])

    products, owners = _products(cells, factor, others), _owners(cells)
    first, second = loss.terms(cells.values, (products * factor.index_select(2, owners)).sum(1), majorant)
    if cells.zeros:  # Poisson: a zero has a slope and a denominator of one, and nothing else
        first, second = (first, torch.zeros_like(second)) if majorant else (first - 1, second)
    return contract(first, products), contract(second, products if majorant else pairs.products(products))
