"""The contractions of `Backend`, in torch. They hold the model of every cell and restart, so callers send few."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._base.precision import widest
from ..._losses import Loss
from ..interface import Block, Csr, Second
from . import packed
from .blocks import add_at


def ttv(partial: Tensor, before: Tensor, after: Tensor) -> Tensor:
    partial = partial.unflatten(-1, (before.shape[-1], -1, after.shape[-1]))
    if before.shape[-1] == 1:
        return torch.einsum("wnb,wb->wn", partial[:, 0], after * before)
    return torch.einsum("wnb,wb->wn", torch.einsum("wanb,wa->wnb", partial, before), after)


def _flat(weights: Tensor | None, like: Tensor) -> Tensor | None:
    return None if weights is None else weights.flatten(-min(weights.ndim, 3)).to(like.dtype)


def _weigh(terms: Tensor, weights: Tensor | None) -> Tensor:
    """A cell of no weight counts for nothing, even if its term is not finite."""
    weights = _flat(weights, terms)
    return terms if weights is None else torch.where(weights > 0, terms * weights, 0.0)


def _dense_cells(block: Block, factors: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The data as (cells,), or with a leading axis if each restart has its own, and the (restarts, cells) model."""
    own, outer, inner = factors
    lines = (own.unsqueeze(-1) * outer.unsqueeze(-2)).flatten(2)
    return block.values.flatten(-3).to(own.dtype) * block.scale, torch.bmm(lines.mT, inner).flatten(1)


def dense_loss(loss: Loss, block: Block, factors: Sequence[Tensor]) -> Tensor:
    values = loss.at_weights(_flat(block.weights, factors[0])).values(*_dense_cells(block, factors))
    return _weigh(values, block.weights).sum(-1, dtype=widest(values.device))


def _contract(terms: Tensor, block: Block, outer: Tensor, inner: Tensor) -> Tensor:
    lines = _weigh(terms, block.weights).reshape(len(terms), -1, inner.shape[-1])
    partial = torch.bmm(inner, lines.mT).unflatten(-1, (-1, outer.shape[-1]))
    return (partial * outer.unsqueeze(-2)).sum(-1)


def _columns_for(kind: Second, factor: Tensor) -> Tensor:
    """What the cells' second terms are contracted with."""
    return packed.products(factor) if kind is Second.HESSIAN else factor.square() if kind is Second.DIAGONAL else factor


def dense_gradient(loss: Loss, block: Block, factors: Sequence[Tensor]) -> Tensor:
    return _contract(loss.terms(*_dense_cells(block, factors))[0], block, *factors[1:])


def dense_terms(loss: Loss, block: Block, factors: Sequence[Tensor], kind: Second) -> tuple[Tensor, Tensor]:
    loss = loss.at_weights(_flat(block.weights, factors[0]))
    first, second = (loss.majorant if kind is Second.MAJORANT else loss.terms)(*_dense_cells(block, factors))
    others = factors[1:]
    columns = (_columns_for(kind, each) for each in others)
    return _contract(first, block, *others), _contract(second, block, *columns)


def _owners(cells: Csr) -> Tensor:
    """Each cell's index in the mode by which they are sorted."""
    positions = torch.arange(len(cells.values), device=cells.values.device)
    return torch.searchsorted(cells.starts[1:], positions, right=True)


def _products(cells: Csr, factor: Tensor, others: Sequence[Tensor]) -> Tensor:
    """(restarts, rank, cells): the product of each cell's rows in the other modes."""
    product = factor.new_ones((*factor.shape[:2], len(cells.values)))
    table = torch.cat(list(others), 2) if others else factor
    for index in cells.others:
        product *= table.index_select(2, index)
    return product


def sparse_mttkrp(cells: Csr, factor: Tensor, others: Sequence[Tensor]) -> Tensor:
    return add_at(_products(cells, factor, others) * cells.values, _owners(cells), factor.shape[-1])


def sparse_loss(loss: Loss, cells: Csr, factor: Tensor, others: Sequence[Tensor]) -> Tensor:
    model = (_products(cells, factor, others) * factor.index_select(2, _owners(cells))).sum(1)
    values = loss.at_weights(_flat(cells.weights, model)).values(cells.values.to(model.dtype), model)
    if cells.zeros:
        values -= 0.5 * model * model if loss.is_gaussian else model
    return _weigh(values, cells.weights).sum(-1, dtype=widest(values.device))


def sparse_terms(
    loss: Loss, cells: Csr, factor: Tensor, others: Sequence[Tensor], kind: Second
) -> tuple[Tensor, Tensor]:
    def contract(terms: Tensor, columns: Tensor) -> Tensor:
        return add_at(columns * _weigh(terms, cells.weights).unsqueeze(1), owners, factor.shape[-1])

    products, owners = _products(cells, factor, others), _owners(cells)
    model = (products * factor.index_select(2, owners)).sum(1)
    loss = loss.at_weights(_flat(cells.weights, model))
    first, second = (loss.majorant if kind is Second.MAJORANT else loss.terms)(cells.values.to(model.dtype), model)
    if cells.zeros:  # Poisson: a zero has a derivative and a denominator of one, and nothing else
        first, second = (first, torch.zeros_like(second)) if kind is Second.MAJORANT else (first - 1, second)
    return contract(first, products), contract(second, _columns_for(kind, products))
