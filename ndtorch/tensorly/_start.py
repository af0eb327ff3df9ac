"""TensorLy's `init="svd"`, brought into the cones."""

import numpy as np
import tensorly
import torch
from torch import Tensor

from .._api.factorization import Factorization
from .._backends import host_backend
from .._base.arrays import to_numpy
from .._base.types import Array
from .._inputs.data import Data
from .._operands.cells import DenseCells, SparseCells, observed
from .._operands.streaming import parts_on
from .._orders.cone import Cone
from .._orders.constraints import plan_of

_MOST_DENSE_CELLS = 1 << 26


def svd_start(data: Data, drawn: Factorization, method: object, seed: int) -> tuple[Array, list[Array]]:
    """Each unfolding's singular vectors, projected with their better sign, plus a little of a random start.

    Hidden cells are given the mean of the others, here only.
    """
    cells = data.cells
    if isinstance(cells, SparseCells) and np.prod(cells.shape, dtype=float) <= _MOST_DENSE_CELLS:
        cells = cells.by_slabs()
    if not isinstance(cells, DenseCells):
        raise ValueError("init='svd' would make this sparse tensor dense; use init='random'")
    values, seen = observed(parts_on(cells.read(cells.whole), torch.device("cpu")), data.dtype)
    values /= float(values.abs().max()) or 1.0
    values += (1 - seen) * (values.sum() / seen.sum())
    factors, mass_ratio = [], np.ones(drawn.rank)
    for mode, size in enumerate(drawn.shape):
        vectors = _singular_vectors(values.movedim(mode, 0).reshape(size, -1), drawn.rank, method, seed)
        cone, random = Cone(plan_of(drawn.orders[mode], size)), to_numpy(drawn.factors[mode]).astype(np.float64)
        plus, minus = host_backend().into_cone(cone, torch.stack([vectors, -vectors]), None)
        columns = 0.1 * torch.from_numpy(random).T
        columns[: len(vectors)] += torch.where((plus.norm(dim=1) >= minus.norm(dim=1))[:, None], plus, minus)
        factors.append(host_backend().into_cone(cone, torch.nn.functional.normalize(columns), None).T.numpy())
        mass_ratio *= random.sum(0) / factors[-1].sum(0)
    if drawn.signed_modes:
        _turn_to_the_data(factors, values, drawn)
    return to_numpy(drawn.weights) * abs(mass_ratio), factors  # each component keeps the random start's mass


def _turn_to_the_data(factors: list[Array], values: Tensor, drawn: Factorization) -> None:
    """Negate, in one signed mode, the components that point away from the data. The first update would zero them."""
    agreement = values @ torch.from_numpy(factors[-1]).to(values)
    for factor in reversed(factors[:-1]):
        agreement = (agreement * torch.from_numpy(factor).to(values)).sum(-2)
    mode = min(drawn.signed_modes, key=lambda mode: drawn.orders[mode] is not None)  # an unordered one if there is one
    cone = Cone(plan_of(drawn.orders[mode], drawn.shape[mode]), signed=True)
    negated = host_backend().into_cone(cone, -torch.from_numpy(factors[mode]).T, None).T.numpy()
    factors[mode] = np.where(agreement.numpy() < 0, negated, factors[mode])


def _singular_vectors(matrix: Tensor, rank: int, method: object, seed: int) -> Tensor:
    """(at most rank, rows), in float64. The default method uses the smaller Gram matrix, to save memory."""
    if method == "truncated_svd":
        wide = len(matrix) <= matrix.shape[1]
        vectors = torch.linalg.eigh(matrix @ matrix.T if wide else matrix.T @ matrix)[1].flip(1)[:, :rank]
        vectors = vectors if wide else matrix @ vectors
    else:
        native, count = tensorly.tensor(matrix.numpy()), min(rank, *matrix.shape)
        left = tensorly.tenalg.svd_interface(native, method=method, n_eigenvecs=count, random_state=seed)[0]
        vectors = torch.from_numpy(np.nan_to_num(tensorly.to_numpy(left))[:, :count])
    return torch.nn.functional.normalize(vectors.T.double())
