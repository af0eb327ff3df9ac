"""Contractions over dense cells, by tiles. The model and its derivatives stay in registers, and no sum is atomic.

The cells are a matrix X, with a row for each row of the factor A. A column of X is a pair (a, b) of an outer and an
inner index, and has the vector l = outer[:, a] * inner[:, b]. With those vectors as the rows of L, a tile takes three
kinds of matrix product, each a `tl.dot`, which runs on tensor cores where there are any:

    the model         M = A L'                  (ROWS, CELLS)
    the gradient      G += (w d'(X, M)) L       (ROWS, COLUMNS), and the Hessian's diagonal likewise, from L * L
    the Hessian       H += (w d''(X, M)) P      (ROWS, PAIRS), where P[:, (r, s)] = L[:, r] L[:, s] for s < r

              CELLS                      A program takes ROWS rows of one restart, and walks along them. Where there are
           +-------+-------+---          too few rows to fill the device, the walk is cut into `parts`. At a high rank,
     ROWS  | tile  | tile  | ...         COLUMNS and PAIRS hold only one of several `panels` of the sums, and each panel
           +-------+-------+---          has a program of its own.

`out` is (parts, restarts, width, size), and the caller sums over its first axis. Offsets within one restart's factor,
and within the cells, are int32: operands send tiles of at most 2**30 numbers.
"""

import triton
import triton.language as tl

from .cells import LOSS, MAJORANT, TERMS, loss_of_cells, terms_of_cells


@triton.jit
def _vectors(
    outer: tl.tensor, inner: tl.tensor, columns: tl.tensor, outer_size: tl.tensor, inner_size: tl.tensor, b: tl.tensor
) -> tl.tensor:
    """Some columns of L, as (CELLS, columns). `outer` points at this step's outer index."""
    return (
        tl.load(inner + (b[:, None] + (columns * inner_size)[None, :])) * tl.load(outer + columns * outer_size)[None, :]
    )


@triton.jit
def _coefficients(own: tl.tensor, rows: tl.tensor, columns: tl.tensor, rank: tl.tensor, size: tl.tensor) -> tl.tensor:
    """Some columns of A. They are zero beyond the rank, so that any finite numbers may stand there in L."""
    return tl.load(own + (rows[:, None] + (columns * size)[None, :]), (columns < rank)[None, :], 0.0)


@triton.jit(
    do_not_specialize=["restarts", "parts", "panels", "width", "rank", "size", "outer_size", "inner_size"],
    do_not_specialize_on_alignment=["own", "outer", "inner", "values", "weights"],
)
def dense_kernel(
    own: tl.tensor,
    outer: tl.tensor,
    inner: tl.tensor,
    values: tl.tensor,
    weights: tl.tensor,
    pairs: tl.tensor,
    numbers: tl.tensor,
    out: tl.tensor,
    restarts: tl.int32,
    parts: tl.int32,
    panels: tl.int32,
    width: tl.int32,
    rank: tl.int32,
    size: tl.int32,
    outer_size: tl.int32,
    inner_size: tl.int32,
    FORMULA: tl.constexpr,
    BETA: tl.constexpr,
    OUTPUT: tl.constexpr,
    WEIGHTED: tl.constexpr,
    PRECISION: tl.constexpr,
    HESSIAN_PRECISION: tl.constexpr,
    WHOLE_RANK: tl.constexpr,
    ROWS: tl.constexpr,
    CELLS: tl.constexpr,
    COLUMNS: tl.constexpr,
    PAIRS: tl.constexpr,
) -> None:
    """The factors are (restarts, rank, their size), and the values and weights (size, outer size, inner size).

    `pairs` is (restarts, outer size + inner size, panels * PAIRS). For each row of those two factors, it has the
    products of the entries r and s, so that a row of P is the product of two of its rows. `numbers` holds the loss's
    parameter, and the values' scale. WHOLE_RANK says that the rank is at most COLUMNS.
    """
    dtype: tl.constexpr = own.dtype.element_ty
    program = tl.program_id(0)  # restarts are neighbours, so that they find the data in the cache
    restart, panel = (program % restarts).to(tl.int64), program // restarts % panels
    part, first_row = program // restarts // panels % parts, program // restarts // panels // parts * ROWS
    own += restart * rank * size
    outer += restart * rank * outer_size
    inner += restart * rank * inner_size
    pairs += (restart * (outer_size + inner_size) * panels + panel) * PAIRS + tl.arange(0, PAIRS)
    parameter, scale = tl.load(numbers), tl.load(numbers + 1)

    # An index beyond the end reads the last element again. It gets no weight, or its sums are not stored.
    rows = tl.minimum(first_row + tl.arange(0, ROWS), size - 1)
    columns = tl.minimum(panel * COLUMNS + tl.arange(0, COLUMNS), rank - 1)
    if WHOLE_RANK:
        coefficients = _coefficients(own, rows, tl.arange(0, COLUMNS), rank, size)

    losses, hessian = tl.zeros((ROWS, CELLS), tl.float64), tl.zeros((ROWS, PAIRS), dtype)
    gradient, diagonal = tl.zeros((ROWS, COLUMNS), dtype), tl.zeros((ROWS, COLUMNS), dtype)
    stretches = tl.cdiv(inner_size, CELLS)
    share = tl.cdiv(outer_size * stretches, parts)
    for step in range(part * share, tl.minimum((part + 1) * share, outer_size * stretches)):
        a, wanted = step // stretches, step % stretches * CELLS + tl.arange(0, CELLS)
        b = tl.minimum(wanted, inner_size - 1)
        vectors = _vectors(outer + a, inner, columns, outer_size, inner_size, b)
        if WHOLE_RANK:
            model = tl.dot(coefficients, tl.trans(vectors), input_precision=PRECISION, out_dtype=dtype)
        else:
            model = tl.zeros((ROWS, CELLS), dtype)
            for first in range(0, rank, 16):
                some = first + tl.arange(0, 16)
                others = _vectors(outer + a, inner, tl.minimum(some, rank - 1), outer_size, inner_size, b)
                model = tl.dot(
                    _coefficients(own, rows, some, rank, size), tl.trans(others), model, PRECISION, out_dtype=dtype
                )
        cells = ((rows * outer_size + a) * inner_size)[:, None] + b[None, :]
        value = tl.load(values + cells).to(dtype) * scale
        weight = (wanted < inner_size).to(dtype)[None, :]
        if WEIGHTED:
            weight *= tl.load(weights + cells).to(dtype)
        if OUTPUT == LOSS:
            losses += loss_of_cells(value, model, weight, parameter, FORMULA, BETA, False).to(tl.float64)
        else:
            derivative, second = terms_of_cells(
                value, model, weight, parameter, FORMULA, BETA, OUTPUT == MAJORANT, False
            )
            gradient = tl.dot(derivative, vectors, gradient, PRECISION, out_dtype=dtype)
            squares = vectors if OUTPUT == MAJORANT else vectors * vectors
            diagonal = tl.dot(second, squares, diagonal, HESSIAN_PRECISION, out_dtype=dtype)
            if OUTPUT == TERMS:
                products = tl.load(pairs[None, :] + ((outer_size + b) * (panels * PAIRS))[:, None])
                products *= tl.load(pairs + a * (panels * PAIRS))[None, :]
                hessian = tl.dot(second, products, hessian, HESSIAN_PRECISION, out_dtype=dtype)

    rows = first_row + tl.arange(0, ROWS)
    out += (part * restarts + restart) * width * size + rows
    if OUTPUT == LOSS:
        tl.store(out, tl.sum(losses, 1), rows < size)
    else:
        columns = (panel * COLUMNS + tl.arange(0, COLUMNS))[None, :].to(tl.int64)
        tl.store(out[:, None] + columns * size, gradient, (rows < size)[:, None] & (columns < rank))
        tl.store(out[:, None] + (rank + columns) * size, diagonal, (rows < size)[:, None] & (columns < rank))
    if OUTPUT == TERMS:
        entries = (2 * rank + panel * PAIRS + tl.arange(0, PAIRS))[None, :].to(tl.int64)
        tl.store(out[:, None] + entries * size, hessian, (rows < size)[:, None] & (entries < width))
