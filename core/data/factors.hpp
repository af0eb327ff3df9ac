// One restart's factors, each (rank, size) in float64, and the products of their columns.
#pragma once

#include <atomic>

#include "data/cells.hpp"
#include "vectors/products.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

using Stamp = std::uint64_t;

// Never zero, and never the same twice. Threads draw them in ranges, so that they need not share a counter.
inline Stamp new_stamp() {
    constexpr Stamp range = 1 << 16;
    static std::atomic<Stamp> next_range{1};
    thread_local Stamp last = range - 1;
    last = (last + 1) % range == 0 ? next_range++ * range : last + 1;
    return last;
}

// Its stamp changes with its values, and copies share it. What is cached for a stamp therefore cannot go stale.
class Factor {
  public:
    Factor(Index rank, Index size) : values_(rank, size) {}

    const View<double>& values() const { return values_; }
    Stamp stamp() const { return stamp_; }

    const View<double>& edit() {
        stamp_ = new_stamp();
        return values_;
    }

  private:
    Matrix<double> values_;
    Stamp stamp_ = new_stamp();
};

using Factors = std::vector<Factor>;

inline Factors new_factors(const std::vector<Index>& shape, Index rank) {
    Factors factors;
    for (const Index size : shape) {
        factors.emplace_back(rank, size);
    }
    return factors;
}

inline std::vector<Stamp> stamps_of(const Factors& factors) {
    std::vector<Stamp> stamps(factors.size());
    std::transform(factors.begin(), factors.end(), stamps.begin(), [](const Factor& factor) { return factor.stamp(); });
    return stamps;
}

inline void copy_factors(const Factors& source, Factors& out) {
    for (Index mode = 0; mode < length(source); ++mode) {
        if (out[mode].stamp() != source[mode].stamp()) {
            out[mode] = source[mode];
        }
    }
}

inline void read_factors(const std::vector<Reals>& chunk, Index restart, Factors& out) {
    for (Index mode = 0; mode < length(out); ++mode) {
        out[mode].edit().read(chunk[mode], restart);
    }
}

inline void write_factors(const Factors& factors, const std::vector<Reals>& chunk, Index restart) {
    for (Index mode = 0; mode < length(factors); ++mode) {
        factors[mode].values().write(chunk[mode], restart);
    }
}

// Modes `first` to `stop - 1`.
struct Span {
    Index first;
    Index stop;

    Index count() const { return stop - first; }
    bool has(Index mode) const { return first <= mode && mode < stop; }

    Index cells(const std::vector<Index>& shape) const {
        Index product = 1;
        for (Index mode = first; mode < stop; ++mode) {
            product *= shape[mode];
        }
        return product;
    }
};

// Row r of `out` becomes the row-major outer product of row r of the matrices `matrix_of(mode)`, but for one mode.
template <class MatrixOf>
void khatri_rao(MatrixOf matrix_of, Span modes, Index skip, const View<double>& out) {
    for (Index r = 0; r < out.rows; ++r) {
        double* product = out[r];
        product[0] = 1;
        Index count = 1;
        for (Index mode = modes.stop - 1; mode >= modes.first; --mode) {
            if (mode == skip) {
                continue;
            }
            const View<double>& matrix = matrix_of(mode);
            if (count == 1) {
                const double scale = product[0];
                std::transform(matrix[r], matrix[r] + matrix.columns, product, [=](double x) { return scale * x; });
            }
            for (Index i = matrix.columns - 1; i >= 0 && count > 1; --i) {  // backwards, so the source is replaced last
                const double scale = matrix[r][i];
                std::transform(product, product + count, product + i * count, [=](double x) { return scale * x; });
            }
            count *= matrix.columns;
        }
    }
}

inline void khatri_rao(const Factors& factors, Span modes, const View<double>& out) {
    khatri_rao([&](Index mode) -> const View<double>& { return factors[mode].values(); }, modes, -1, out);
}

// A row of a partial contraction is (before, size, after).
struct TtvShape {
    Index before;
    Index size;
    Index after;
};

// Contract that row with a vector on either side. `scratch` takes size * after numbers. Nothing needs padding.
template <class Real>
void ttv(const Real* partial, TtvShape shape, const double* before, const double* after, double* scratch, double* out) {
    const Index count = shape.size * shape.after;
    double* sums = shape.after == 1 ? out : scratch;
    const double scale = shape.after == 1 ? after[0] : 1.0;
    for (Index j = 0; j < count; ++j) {
        sums[j] = scale * before[0] * partial[j];
    }
    for (Index a = 1; a < shape.before; ++a) {
        const double weight = scale * before[a];
        const Real* line = partial + a * count;
        for (Index j = 0; j < count; ++j) {
            sums[j] += weight * line[j];
        }
    }
    const Index whole = shape.after / lanes<double> * lanes<double>;
    for (Index i = 0; i < shape.size && shape.after > 1; ++i) {
        const double* line = sums + i * shape.after;
        double total = whole > 0 ? dot(line, after, whole) : 0.0;
        for (Index b = whole; b < shape.after; ++b) {
            total += line[b] * after[b];
        }
        out[i] = total;
    }
}

// Calls function(slot, r, s) for each row of a second result: the product of components r and s belongs there.
// For a majorant, s is -1, and the row belongs to component r alone.
template <class Function>
void for_each_second(Output output, Index rank, Function function) {
    for (Index r = 0; r < rank && second_height(output, rank) > 0; ++r) {
        function(r, r, output == Output::majorant ? -1 : r);
        for (Index s = 0; s < r && output == Output::hessian; ++s) {
            function(packed_index(rank, r, s), r, s);
        }
    }
}

constexpr double least_weight = 1e-60;  // stands in for a curvature of zero

// The update of an unordered factor, for an operand that can make it row by row.
struct RowMove {
    Index mode;
    Index sweeps;
    double step;
    const View<double>* lower;      // optional
    const double* shared_gradient;  // (rank,): what every row's gradient has beyond its cells' terms
    double l2;
    double floor;  // of the cone: zero, or minus infinity
    bool is_single;
    bool in_float32;
    bool is_last;  // whether the loss at the result will be asked for
};

// Cells of some storage, as one thread sees them.
class Operand {
  public:
    virtual ~Operand() = default;

    // `first` is (rank, size), and `second` (second_height, size).
    virtual void contract(const Factors& factors, Request request, const View<double>& first,
                          const View<double>& second) = 0;
    virtual double sum_loss(const Factors& factors, bool in_float32) = 0;

    // Returns whether it could.
    virtual bool update_rows(const Factors& /*factors*/, const RowMove& /*move*/, Factor& /*out*/) { return false; }

    // Take note of the restart, and drop any cache that a fresh start would not give bit for bit.
    virtual void begin(Index /*id*/) {}
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
