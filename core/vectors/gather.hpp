// Rows of a table, fetched for a list of cells and turned so that the cells lie along the lanes.
//
//     table rows of cells a to d            lines, one for each component
//     | a0 a1 a2 a3 |                       | a0 b0 c0 d0 |
//     | b0 b1 b2 b3 |          ->           | a1 b1 c1 d1 |
//     | c0 c1 c2 c3 |                       | a2 b2 c2 d2 |
//     | d0 d1 d2 d3 |                       | a3 b3 c3 d3 |
//
// The turn works within pieces of 128 bits. With AVX, a load can fill either piece of a vector, so no shuffle has to
// cross between them. xsimd has no name for such loads. The AVX-512 kernels use the same code.
#pragma once

#include "vectors/matrix.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

template <class Real>
constexpr Index piece = 16 / sizeof(Real);

#if XSIMD_WITH_AVX

template <class Real>
using Pieces = xsimd::batch<Real, xsimd::avx>;

// From entry r on, of a row and of the one that lies a piece later.
inline Pieces<float> load_pieces(const float* const* rows, Index r) {
    return _mm256_loadu2_m128(rows[piece<float>] + r, rows[0] + r);
}

inline Pieces<double> load_pieces(const double* const* rows, Index r) {
    return _mm256_loadu2_m128d(rows[piece<double>] + r, rows[0] + r);
}

inline void turn(std::array<Pieces<float>, 4>& vectors) {
    constexpr int low_halves = 0x44;
    constexpr int high_halves = 0xEE;
    const __m256 near_low = _mm256_unpacklo_ps(vectors[0], vectors[1]);
    const __m256 far_low = _mm256_unpacklo_ps(vectors[2], vectors[3]);
    const __m256 near_high = _mm256_unpackhi_ps(vectors[0], vectors[1]);
    const __m256 far_high = _mm256_unpackhi_ps(vectors[2], vectors[3]);
    vectors[0] = _mm256_shuffle_ps(near_low, far_low, low_halves);
    vectors[1] = _mm256_shuffle_ps(near_low, far_low, high_halves);
    vectors[2] = _mm256_shuffle_ps(near_high, far_high, low_halves);
    vectors[3] = _mm256_shuffle_ps(near_high, far_high, high_halves);
}

inline void turn(std::array<Pieces<double>, 2>& vectors) {
    const __m256d low = _mm256_unpacklo_pd(vectors[0], vectors[1]);
    vectors[1] = _mm256_unpackhi_pd(vectors[0], vectors[1]);
    vectors[0] = low;
}

#else

template <class Real>
using Pieces = Vector<Real>;

template <class Real>
Pieces<Real> load_pieces(const Real* const* rows, Index r) {
    return load(rows[0] + r);
}

template <class Real, std::size_t Count>
void turn(std::array<Pieces<Real>, Count>& vectors) {
    xsimd::transpose(vectors.data(), vectors.data() + Count);
}

#endif

// Column c of `out` becomes the product of the table's rows `positions[mode][c]`, or is multiplied by that. The
// positions need whole vectors of cells, and `out` needs whole pieces of rows.
template <int Modes, bool Multiplies, class Real>
NDTORCH_FLATTEN void gather(View<Real> table, std::array<const std::int32_t*, Modes> positions, View<Real> out) {
    constexpr Index group = Pieces<Real>::size;
    for (Index cell = 0; cell < out.width(); cell += group) {
        std::array<const Real*, Modes * group> rows;
        NDTORCH_UNROLL
        for (Index k = 0; k < Modes * group; ++k) {
            rows[k] = table[positions[k / group][cell + k % group]];
        }
        Real* line = out.data + cell;
        for (Index r = 0; r < out.rows; r += piece<Real>) {
            std::array<Pieces<Real>, piece<Real>> vectors;
            NDTORCH_UNROLL
            for (Index k = 0; k < piece<Real>; ++k) {
                vectors[k] = load_pieces(&rows[k], r);
                if constexpr (Modes == 2) {
                    vectors[k] *= load_pieces(&rows[group + k], r);
                }
            }
            turn(vectors);
            NDTORCH_UNROLL
            for (Index k = 0; k < piece<Real>; ++k, line += out.stride) {
                (Multiplies ? vectors[k] * Pieces<Real>::load_unaligned(line) : vectors[k]).store_unaligned(line);
            }
        }
    }
}

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
