// Vectors of the instruction set that this copy is compiled for, and matrices laid out for them.
//
// A row begins on a vector's boundary, and is padded with zeros to whole vectors. Kernels keep that padding zero.
// With 4 lanes, a matrix of 2 rows and 6 columns has a stride of 8:
//
//     row 0   | a00 a01 a02 a03 | a04 a05  0   0  |
//     row 1   | a10 a11 a12 a13 | a14 a15  0   0  |
//
// A factor is (rank, size), so the elements of its mode lie along the lanes.
#pragma once

#include <array>
#include <cmath>
#include <utility>
#include <vector>
#include <xsimd/xsimd.hpp>

#include "base/threads.hpp"
#include "base/views.hpp"

// Arrays of vectors stay in registers only if the loops over them are unrolled, and all that they call is inlined.
// Under a sanitizer, that would take many minutes to compile.
#if defined(__GNUC__) && !defined(__SANITIZE_ADDRESS__)
#define NDTORCH_UNROLL _Pragma("GCC unroll 32")
#define NDTORCH_FLATTEN __attribute__((flatten))
#else
#define NDTORCH_UNROLL
#define NDTORCH_FLATTEN
#endif

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

template <class Real>
using Vector = xsimd::batch<Real>;
using Wide = Vector<double>;

template <class Real>
constexpr Index lanes = Vector<Real>::size;

constexpr int vector_registers = XSIMD_WITH_AVX512F != 0 || XSIMD_WITH_NEON64 != 0 ? 32 : 16;

template <class Real>
constexpr Index padded(Index count) {
    return divide_up(count, lanes<Real>) * lanes<Real>;
}

template <class Real>
Vector<Real> load(const Real* address) {
    return Vector<Real>::load_unaligned(address);
}

template <class Real>
void store(Real* address, Vector<Real> vector) {
    vector.store_unaligned(address);
}

// Begin to fetch numbers that will soon be read.
template <class Real>
void prefetch([[maybe_unused]] const Real* numbers, [[maybe_unused]] Index count) {
#ifdef __GNUC__
    constexpr Index per_line = 64 / sizeof(Real);
    for (Index i = 0; i < count; i += per_line) {
        __builtin_prefetch(numbers + i);
    }
#endif
}

// A NaN stays.
template <class Real>
Vector<Real> at_least(Vector<Real> value, Vector<Real> floor) {
    return xsimd::select(value < floor, floor, value);
}

template <unsigned First>
struct Interleaved {
    static constexpr unsigned get(unsigned lane, unsigned count) {
        return First * count / 2 + lane / 2 + lane % 2 * count;
    }
};

// The sums of `lanes` consecutive vectors. xsimd 14.1 has `haddp` for this, but on AVX-512 it permutes float32 lanes.
template <class Real, Index Stride = 1>
Vector<Real> sums_of(const Real* vectors) {
    if constexpr (XSIMD_WITH_AVX512F == 0) {
        std::array<Vector<Real>, lanes<Real>> loaded;
        NDTORCH_UNROLL
        for (Index k = 0; k < lanes<Real>; ++k) {
            loaded[k] = load(vectors + k * lanes<Real>);
        }
        return xsimd::haddp(loaded.data());
    } else if constexpr (Stride == lanes<Real>) {
        return load(vectors);
    } else {
        using Lane = xsimd::as_unsigned_integer_t<Real>;
        constexpr auto low = xsimd::make_batch_constant<Lane, Interleaved<0>, xsimd::default_arch>();
        constexpr auto high = xsimd::make_batch_constant<Lane, Interleaved<1>, xsimd::default_arch>();
        const Vector<Real> even = sums_of<Real, 2 * Stride>(vectors);
        const Vector<Real> odd = sums_of<Real, 2 * Stride>(vectors + Stride * lanes<Real>);
        return shuffle(even, odd, low) + shuffle(even, odd, high);
    }
}

// Like a span, it does not pass its constness on.
template <class Real>
struct View {
    Real* data = nullptr;
    Index rows = 0;
    Index columns = 0;
    Index stride = 0;

    Real* operator[](Index row) const { return data + row * stride; }
    Index width() const { return padded<Real>(columns); }
    View some_rows(Index first, Index count) const { return {(*this)[first], count, columns, stride}; }
    View some_columns(Index first, Index count) const { return {data + first, rows, count, stride}; }

    void fill(Real value) const {
        for (Index row = 0; row < rows; ++row) {
            std::fill_n((*this)[row], columns, value);
        }
    }

    template <class Other>
    void copy_from(const View<Other>& source) const {
        for (Index row = 0; row < rows; ++row) {
            std::transform(source[row], source[row] + columns, (*this)[row],
                           [](Other x) { return static_cast<Real>(x); });
        }
    }

    // From the matrix at this position of a stack of them.
    void read(Reals stack, Index position) const {
        for (Index row = 0; row < rows; ++row) {
            stack.read((position * rows + row) * columns, columns, (*this)[row]);
        }
    }

    void write(Reals stack, Index position) const {
        for (Index row = 0; row < rows; ++row) {
            stack.write((position * rows + row) * columns, columns, (*this)[row]);
        }
    }
};

template <class Real>
class Matrix : public View<Real> {
  public:
    Matrix() = default;
    Matrix(Index rows, Index columns) { reshape(rows, columns); }
    Matrix(const Matrix& other) : View<Real>() { *this = other; }
    Matrix(Matrix&& other) noexcept { swap(other); }
    ~Matrix() = default;

    Matrix& operator=(const Matrix& other) {
        if (this != &other) {
            View<Real>::operator=(other);
            memory_.assign(other.data, other.data + other.rows * other.stride);
            this->data = memory_.data();
        }
        return *this;
    }

    Matrix& operator=(Matrix&& other) noexcept {
        swap(other);
        return *this;
    }

    // A new shape begins as zeros. The same shape keeps its values.
    void reshape(Index rows, Index columns) {
        if (rows != this->rows || columns != this->columns) {
            const Index stride = stride_for(columns);
            memory_.assign(rows * stride, 0);
            View<Real>::operator=({memory_.data(), rows, columns, stride});
        }
    }

    // For scratch whose every vector is written before it is read.
    void reshape_dirty(Index rows, Index columns) {
        const Index stride = stride_for(columns);
        memory_.resize(std::max(length(memory_), rows * stride));
        View<Real>::operator=({memory_.data(), rows, columns, stride});
    }

    template <class Other>
    void assign(const View<Other>& source) {
        reshape(source.rows, source.columns);
        this->copy_from(source);
    }

  private:
    // Rows that lie a power of two apart would collide in the cache.
    static Index stride_for(Index columns) {
        const Index width = padded<Real>(columns);
        return width > 0 && width * sizeof(Real) % 1024 == 0 ? width + lanes<Real> : width;
    }

    void swap(Matrix& other) noexcept {
        std::swap<View<Real>>(*this, other);
        memory_.swap(other.memory_);
    }

    std::vector<Real, xsimd::aligned_allocator<Real, 64>> memory_;
};

// out = a x + b y
template <class Real>
inline void combine(Real* out, Index count, Real a, const Real* x, Real b, const Real* y) {
    for (Index i = 0; i < count; i += lanes<Real>) {
        store(out + i, xsimd::fma(Vector<Real>(a), load(x + i), b * load(y + i)));
    }
}

template <class Real>
void combine(const View<Real>& out, Real a, const View<Real>& x, Real b, const View<Real>& y) {
    for (Index row = 0; row < out.rows; ++row) {
        combine(out[row], out.columns, a, x[row], b, y[row]);
    }
}

template <class Real>
inline void multiply_elements(Real* out, Index count, const Real* x, const Real* y) {
    for (Index i = 0; i < count; i += lanes<Real>) {
        store(out + i, load(x + i) * load(y + i));
    }
}

template <class Real>
inline Real dot(const Real* x, const Real* y, Index count) {
    Vector<Real> even(0);
    Vector<Real> odd(0);
    Index i = 0;
    for (; i + lanes<Real> < count; i += 2 * lanes<Real>) {
        even = xsimd::fma(load(x + i), load(y + i), even);
        odd = xsimd::fma(load(x + i + lanes<Real>), load(y + i + lanes<Real>), odd);
    }
    return xsimd::reduce_add(i < count ? xsimd::fma(load(x + i), load(y + i), even + odd) : even + odd);
}

// While it lasts, float32 numbers below 1e-38 count as zero. On x86, arithmetic on them is a hundred times slower.
template <class Real>
class FlushTinyNumbers {
#if XSIMD_WITH_SSE2
  public:
    FlushTinyNumbers() {
        constexpr unsigned flush_results_and_operands = 0x8040;
        if constexpr (std::is_same_v<Real, float>) {
            _mm_setcsr(before_ | flush_results_and_operands);
        }
    }
    ~FlushTinyNumbers() {
        if constexpr (std::is_same_v<Real, float>) {
            _mm_setcsr(before_);
        }
    }

  private:
    unsigned before_ = std::is_same_v<Real, float> ? _mm_getcsr() : 0;
#endif
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
