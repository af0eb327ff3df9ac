// Small dense linear algebra, where a call to BLAS would cost more than the work.
//
// A product is cut into tiles whose sums fill the vector registers. Each entry is summed in one sequence, so it does
// not depend on how the tiles fall.
//
//                             right: whole vectors, a row at a time
//                             +--------+--------+
//                             | vector | vector |
//                             +--------+--------+
//     left: scalars   +---+   +--------+--------+
//     that are        | s |   |  sum   |  sum   |   out: `tile_rows` x `tile_vectors` registers
//     broadcast       | s |   |  sum   |  sum   |
//                     +---+   +--------+--------+
#pragma once

#include "vectors/matrix.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

// The left operand of a product. Its entries are read one by one, so it needs no padding and may be transposed.
template <class Real>
struct Scalars {
    const Real* data;
    Index row_stride;
    Index depth_stride;
};

template <class Real>
Scalars<Real> plain(const View<Real>& matrix) {
    return {matrix.data, matrix.stride, 1};
}

template <class Real>
Scalars<Real> transposed(const View<Real>& matrix) {
    return {matrix.data, 1, matrix.stride};
}

enum class Into : std::uint8_t { replace, add, subtract };

constexpr int tile_sums = 3 * vector_registers / 4;
constexpr int tile_vectors = vector_registers / 8;
constexpr int most_tile_rows = 12;

constexpr int tile_rows(int vectors) { return std::min(most_tile_rows, tile_sums / vectors); }

template <class Real, int Rows, int Vectors, bool AreAdjacent = false>
NDTORCH_FLATTEN void multiply_tile(const View<Real>& out, const Scalars<Real>& left, const View<Real>& right,
                                   Into into) {
    if constexpr (Vectors == 1 && Rows > 4 && !AreAdjacent) {  // here addressing the scalars costs as much as the sums
        if (left.row_stride == 1) {
            multiply_tile<Real, Rows, Vectors, true>(out, left, right, into);
            return;
        }
    }
    std::array<Vector<Real>, static_cast<std::size_t>(Rows) * Vectors> sums;
    NDTORCH_UNROLL
    for (int each = 0; each < Rows * Vectors; ++each) {
        sums[each] = Vector<Real>(0);
    }
    const Real* scalars = left.data;
    const Real* line = right.data;
    for (Index k = 0; k < right.rows; ++k, scalars += left.depth_stride, line += right.stride) {
        std::array<Vector<Real>, Vectors> vectors;
        NDTORCH_UNROLL
        for (int v = 0; v < Vectors; ++v) {
            vectors[v] = load(line + v * lanes<Real>);
        }
        NDTORCH_UNROLL
        for (int row = 0; row < Rows; ++row) {
            const Vector<Real> scalar(scalars[AreAdjacent ? row : row * left.row_stride]);
            NDTORCH_UNROLL
            for (int v = 0; v < Vectors; ++v) {
                sums[row * Vectors + v] = fma(scalar, vectors[v], sums[row * Vectors + v]);
            }
        }
    }
    const View<Real> target = out;
    const auto address = [&](int each) { return target[each / Vectors] + each % Vectors * lanes<Real>; };
    if (into != Into::replace) {
        const Vector<Real> sign(into == Into::add ? 1 : -1);
        NDTORCH_UNROLL
        for (int each = 0; each < Rows * Vectors; ++each) {
            sums[each] = fma(sign, sums[each], load(address(each)));
        }
    }
    NDTORCH_UNROLL
    for (int each = 0; each < Rows * Vectors; ++each) {
        store(address(each), sums[each]);
    }
}

template <class Real, int... Shapes>
constexpr auto product_tiles(std::integer_sequence<int, Shapes...> /*shapes*/) {
    return std::array{
        &multiply_tile<Real, std::min(Shapes % most_tile_rows + 1, tile_rows(Shapes / most_tile_rows + 1)),
                       Shapes / most_tile_rows + 1>...};
}

// out = left @ right, or out plus or minus that. The depth is the number of rows of `right`.
template <class Real>
void multiply(const View<Real>& out, const Scalars<Real>& left, const View<Real>& right, Into into = Into::replace) {
    static constexpr auto tiles = product_tiles<Real>(std::make_integer_sequence<int, tile_vectors * most_tile_rows>{});
    for (Index column = 0; column < out.columns; column += tile_vectors * lanes<Real>) {
        const int vectors = std::min<Index>(tile_vectors, divide_up(out.columns - column, lanes<Real>));
        const int most = tile_rows(vectors);
        const View<Real> panel = right.some_columns(column, 0);
        for (Index row = 0; row < out.rows;) {
            const Index left_over = out.rows - row;  // the last two tiles share what is left evenly
            const Index rows = left_over <= most ? left_over : std::min<Index>(most, (left_over + 1) / 2);
            const Scalars<Real> scalars{left.data + row * left.row_stride, left.row_stride, left.depth_stride};
            tiles[(Index{vectors} - 1) * most_tile_rows + rows - 1]({out[row] + column, 0, 0, out.stride}, scalars,
                                                                    panel, into);
            row += rows;
        }
    }
}

constexpr int dot_rows = vector_registers == 32 ? 5 : 3;
constexpr int dot_columns = vector_registers == 32 ? 4 : 3;

template <class Real, int Rows, int Columns>
NDTORCH_FLATTEN void inner_product_tile(const View<Real>& out, const View<Real>& left, const View<Real>& right) {
    std::array<Vector<Real>, static_cast<std::size_t>(Rows) * Columns> sums;
    NDTORCH_UNROLL
    for (int each = 0; each < Rows * Columns; ++each) {
        sums[each] = Vector<Real>(0);
    }
    for (Index k = 0; k < left.columns; k += lanes<Real>) {
        std::array<Vector<Real>, Columns> vectors;
        NDTORCH_UNROLL
        for (int c = 0; c < Columns; ++c) {
            vectors[c] = load(right[c] + k);
        }
        NDTORCH_UNROLL
        for (int row = 0; row < Rows; ++row) {
            const Vector<Real> vector = load(left[row] + k);
            NDTORCH_UNROLL
            for (int c = 0; c < Columns; ++c) {
                sums[row * Columns + c] = fma(vector, vectors[c], sums[row * Columns + c]);
            }
        }
    }
    NDTORCH_UNROLL
    for (int each = 0; each < Rows * Columns; ++each) {
        out[each / Columns][each % Columns] = xsimd::reduce_add(sums[each]);
    }
}

template <class Real, int... Shapes>
constexpr auto inner_product_tiles(std::integer_sequence<int, Shapes...> /*shapes*/) {
    return std::array{&inner_product_tile<Real, Shapes / dot_columns + 1, Shapes % dot_columns + 1>...};
}

// out = left @ right.T
template <class Real>
void inner_products(const View<Real>& out, const View<Real>& left, const View<Real>& right) {
    static constexpr auto tiles = inner_product_tiles<Real>(std::make_integer_sequence<int, dot_rows * dot_columns>{});
    for (Index column = 0; column < right.rows; column += dot_columns) {
        const Index columns = std::min<Index>(dot_columns, right.rows - column);
        for (Index row = 0; row < left.rows; row += dot_rows) {
            const Index rows = std::min<Index>(dot_rows, left.rows - row);
            const View<Real> corner{out[row] + column, rows, columns, out.stride};
            tiles[(rows - 1) * dot_columns + columns - 1](corner, left.some_rows(row, rows),
                                                          right.some_rows(column, columns));
        }
    }
}

// The factor U'U of a symmetric matrix. A pivot is kept above rounding, which amounts to a tiny ridge.
template <class Real>
class Cholesky {
  public:
    // Fill in its upper triangle, and then call `factor`. Afterwards it holds U, without its diagonal.
    Matrix<Real> matrix;

    Real inverse_diagonal(Index row) const { return inverse_diagonal_[0][row]; }

    void factor() {
        const Index size = matrix.rows;
        inverse_diagonal_.reshape(1, size);
        Real* inverses = inverse_diagonal_[0];
        for (Index row = 0; row < size; ++row) {
            inverses[row] = matrix[row][row];
        }
        for (Index first = 0; first < size; first += lanes<Real>) {
            const View<Real> rest = matrix.some_columns(first, size - first);
            const View<Real> above = rest.some_rows(0, first);
            const Index count = std::min(lanes<Real>, size - first);
            if (first > 0) {
                multiply(rest.some_rows(first, count), transposed(above), above, Into::subtract);
            }
            for (Index k = 0; k < count; ++k) {
                const View<Real> line = rest.some_rows(first + k, 1);
                const View<Real> near = rest.some_rows(first, k);
                multiply(line, transposed(near.some_columns(k, 1)), near, Into::subtract);
                const Real least = 50 * std::numeric_limits<Real>::epsilon() * inverses[first + k];
                inverses[first + k] = 1 / std::sqrt(std::max({line[0][k], least, std::numeric_limits<Real>::min()}));
                std::fill_n(line[0], k + 1, Real{0});
                combine<Real>(line, inverses[first + k], line, 0, line);
            }
        }
    }

    // Replace the padded `vector` by the solution of U'U x = vector.
    void solve(Real* vector) const {
        const Index size = matrix.rows;
        const Real* inverses = inverse_diagonal_[0];
        for (Index first = 0; first < size; first += lanes<Real>) {
            const Index last = std::min(first + lanes<Real>, size);
            for (Index row = first; row < last; ++row) {
                Real value = vector[row];
                for (Index k = first; k < row; ++k) {
                    value -= vector[k] * matrix[k][row];
                }
                vector[row] = value * inverses[row];
            }
            const View<Real> beyond = matrix.some_rows(first, last - first).some_columns(last, size - last);
            multiply<Real>({vector + last, 1, size - last, 0}, {vector + first, 0, 1}, beyond, Into::subtract);
        }
        for (Index first = padded<Real>(size) - lanes<Real>; first >= 0; first -= lanes<Real>) {
            const Index last = std::min(first + lanes<Real>, size);
            for (Index row = first; row < last && last < size; ++row) {
                vector[row] -= dot(vector + last, matrix[row] + last, size - last);
            }
            for (Index row = last - 1; row >= first; --row) {
                Real value = vector[row];
                for (Index k = last - 1; k > row; --k) {
                    value -= matrix[row][k] * vector[k];
                }
                vector[row] = value * inverses[row];
            }
        }
    }

  private:
    Matrix<Real> inverse_diagonal_;
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
