// The stored cells of one row of a factor, with the cells along the lanes.
//
// They go in chunks. A chunk has a line for each component: the product of the other factors' entries at each cell.
// The model is a sum of lines, and every result is a sum along them. So a component can be left out at no cost.
//
//                    cells of the chunk ->          padding
//     line 0         | l0(a) l0(b) l0(c) ... l0(z) | . . . |
//     line 1         | l1(a) l1(b) l1(c) ... l1(z) | . . . |      `line_stride` apart
//     derivatives    | d'(a) d'(b) d'(c) ... d'(z) |              gradient[r] = <derivatives, line r>
#pragma once

#include "data/losses.hpp"
#include "vectors/gather.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

template <class Real>
struct CsrView {
    const std::int64_t* starts;
    const std::int32_t* others;
    const Real* values;
    const Real* weights;  // optional
    Index count;
    Index other_modes;
    bool absent_are_zeros;  // then each term is less that of a zero, and the loss is the Gaussian or the Poisson
};

constexpr Index cells_per_chunk = 128;
constexpr Index line_stride = cells_per_chunk + 16;  // lines a power of two apart would collide in the cache
constexpr Index lines_at_once = 4;

template <class Real>
struct Chunk {
    const Real* lines;
    Stretch<Real> cells;
    bool is_first;

    const Real* line(Index r) const { return lines + r * line_stride; }
};

// Sums along lines. Each stays spread over a vector's lanes until the row's last chunk is in.
template <class Real>
class LineSums {
  public:
    // For each component, the sum of `terms` times its line, or times the square of that.
    template <bool Squares>
    NDTORCH_FLATTEN void add_each(Chunk<Real> chunk, Index rank, const Real* terms) {
        Real* const spread = begin(rank);
        for (Index r = 0; r < rank; r += lines_at_once) {
            std::array<Vector<Real>, lines_at_once> sums;
            sums.fill(Vector<Real>(0));
            for (Index cell = 0; cell < chunk.cells.count; cell += lanes<Real>) {
                const Vector<Real> term = load(terms + cell);
                NDTORCH_UNROLL
                for (Index k = 0; k < lines_at_once; ++k) {
                    const Vector<Real> entry = load(chunk.line(r + k) + cell);
                    sums[k] = fma(Squares ? term * entry : term, entry, sums[k]);
                }
            }
            NDTORCH_UNROLL
            for (Index k = 0; k < lines_at_once; ++k) {
                keep(spread, r + k, sums[k], chunk.is_first);
            }
        }
    }

    // For each pair of the chosen components, the sum of the cells' second terms times both lines. The pairs go
    // (0, 0), (1, 0), (1, 1), (2, 0) and so on.
    void add_hessian(const Chunk<Real>& chunk, const Index* chosen, Index count) {
        Real* const spread = begin(packed_size(count));
        Index row = 0;
        for (; row + band <= count; row += band) {
            add_band<band>(chunk, chosen, row, spread);
        }
        if (count - row == 2) {
            add_band<2>(chunk, chosen, row, spread);
        } else if (count - row == 1) {
            add_band<1>(chunk, chosen, row, spread);
        }
    }

    // Valid until the next call.
    NDTORCH_FLATTEN const Real* totals() {
        Real* const spread = spread_.data;
        for (Index first = 0; first < count_; first += lanes<Real>) {
            store(spread + first, sums_of(spread + first * lanes<Real>));
        }
        return spread;
    }

  private:
    static constexpr int band = 3;  // a tile's sums and lines then fill sixteen registers

    Real* begin(Index count) {
        count_ = count;
        const Index needed = (padded<Real>(count) + lines_at_once) * lanes<Real>;
        if (needed > spread_.columns) {
            spread_.reshape(1, needed);
        }
        return spread_.data;
    }

    static void keep(Real* spread, Index slot, Vector<Real> sum, bool is_first) {
        Real* address = spread + slot * lanes<Real>;
        store(address, is_first ? sum : sum + load(address));
    }

    template <int Rows>
    NDTORCH_FLATTEN static void add_band(Chunk<Real> chunk, const Index* chosen, Index row, Real* spread) {
        for (Index column = 0; column < row; column += band) {
            add_tile<Rows, false>(chunk, chosen, row, column, spread);
        }
        add_tile<Rows, true>(chunk, chosen, row, row, spread);
    }

    template <int Rows, bool IsOnDiagonal>
    static void add_tile(const Chunk<Real>& chunk, const Index* chosen, Index row, Index column, Real* spread) {
        constexpr int columns = IsOnDiagonal ? Rows : band;
        std::array<Vector<Real>, static_cast<std::size_t>(Rows) * columns> sums;
        NDTORCH_UNROLL
        for (int each = 0; each < Rows * columns; ++each) {
            sums[each] = Vector<Real>(0);
        }
        std::array<const Real*, Rows> left;
        std::array<const Real*, columns> right;
        NDTORCH_UNROLL
        for (int k = 0; k < Rows; ++k) {
            left[k] = chunk.line(chosen[row + k]);
        }
        NDTORCH_UNROLL
        for (int k = 0; k < columns; ++k) {
            right[k] = chunk.line(chosen[column + k]);
        }
        for (Index cell = 0; cell < chunk.cells.count; cell += lanes<Real>) {
            const Vector<Real> second_derivative = load(chunk.cells.second + cell);
            NDTORCH_UNROLL
            for (int r = 0; r < Rows; ++r) {
                const Vector<Real> weighted = second_derivative * load(left[r] + cell);
                NDTORCH_UNROLL
                for (int s = 0; s < (IsOnDiagonal ? r + 1 : columns); ++s) {
                    sums[r * columns + s] = fma(weighted, load(right[s] + cell), sums[r * columns + s]);
                }
            }
        }
        NDTORCH_UNROLL
        for (int r = 0; r < Rows; ++r) {
            NDTORCH_UNROLL
            for (int s = 0; s < (IsOnDiagonal ? r + 1 : columns); ++s) {
                keep(spread, packed_size(row + r) + column + s, sums[r * columns + s], chunk.is_first);
            }
        }
    }

    Matrix<Real> spread_;
    Index count_ = 0;
};

// One thread's view of a row. The chunks of all but the longest rows are kept, so that a second look fetches nothing.
template <class Real>
class SparseRow {
  public:
    // `table` has a padded row for every element of the other modes.
    void begin_pass(const CsrView<Real>& cells, const View<Real>& table, const Loss& loss, bool keeps_chunks) {
        constexpr Index most_kept_bytes = 1 << 20;
        cells_ = cells;
        table_ = table;
        loss_ = &loss;
        height_ = divide_up(table.columns, lines_at_once) * lines_at_once;
        const Index chunk_bytes = (height_ + 2) * line_stride * static_cast<Index>(sizeof(Real));
        most_kept_ = keeps_chunks ? std::max<Index>(most_kept_bytes / chunk_bytes, 1) : 1;
        components_.resize(table.columns);
        entries_.resize(table.columns);
        std::fill_n(ones_.begin(), cells_per_chunk, Real{1});
    }

    void go_to(Index row) {
        start_ = cells_.starts[row];
        count_ = cells_.starts[row + 1] - start_;
        const Index chunks = divide_up(count_, cells_per_chunk);
        is_kept_ = chunks <= most_kept_;
        is_gathered_ = false;
        const Index needed = (is_kept_ ? std::max<Index>(chunks, 1) : 1) * (height_ + 2) * line_stride;
        if (needed > memory_.columns) {
            memory_.reshape(1, needed);
        }
    }

    // The row's own entries, from which the model follows.
    void take_entries(const View<double>& factor, Index row) {
        Index count = 0;
        for (Index r = 0; r < factor.rows; ++r) {
            components_[count] = r;
            entries_[count] = static_cast<Real>(factor[r][row]);
            count += factor[r][row] != 0 ? 1 : 0;
        }
        nonzero_ = count;
        has_terms_ = false;
    }

    // Calls function(chunk), at least once, with the terms in place of the model.
    template <class Function>
    void for_each_chunk(Output output, Function function) {
        for_each_gathered([&](const Chunk<Real>& chunk) {
            if (!has_terms_) {
                const Stretch<Real>& cells = chunk.cells;
                write_model(chunk);
                loss_->terms(cells, output);
                if (cells_
                        .absent_are_zeros) {  // Poisson: a zero has a derivative and a denominator of one, and no more
                    Real* with_ones = output == Output::majorant ? cells.second : cells.model;
                    combine<Real>(with_ones, cells.count, 1, with_ones, -1, cells.weights);
                }
            }
            function(chunk);
        });
        has_terms_ = is_kept_;
    }

    double sum_loss() {
        double total = 0;
        for_each_gathered([&](const Chunk<Real>& chunk) {
            const Stretch<Real>& cells = chunk.cells;
            write_model(chunk);
            total += loss_->sum(cells);
            if (cells_.absent_are_zeros) {
                multiply_elements(cells.second, cells.count, cells.weights, cells.model);
                total -= loss_->is_quadratic() ? 0.5 * dot(cells.second, cells.model, cells.count)
                                               : dot(cells.weights, cells.model, cells.count);
            }
        });
        has_terms_ = false;
        return total;
    }

  private:
    template <class Function>
    void for_each_gathered(Function function) {
        Real* lines = memory_.data;
        for (Index done = 0; done == 0 || done < count_; done += cells_per_chunk) {
            const Chunk<Real> chunk = chunk_at(done, lines);
            if (!is_gathered_) {
                gather_lines(start_ + done, {lines, table_.columns, chunk.cells.count, line_stride});
            }
            function(chunk);
            lines += is_kept_ ? (height_ + 2) * line_stride : 0;
        }
        is_gathered_ = is_kept_;
    }

    // A chunk is read in place, but for a last one that must be padded with cells of no weight.
    Chunk<Real> chunk_at(Index done, Real* lines) {
        const Index count = std::min(cells_per_chunk, count_ - done);
        const Index first = start_ + done;
        const Real* values = cells_.values + first;
        const Real* weights = ones_.data() + cells_per_chunk - count;
        if (first + padded<Real>(count) > cells_.count) {
            values = padded_copy(values, count, values_);
        }
        if (cells_.weights != nullptr) {
            weights = cells_.weights + first;
            weights = count % lanes<Real> == 0 ? weights : padded_copy(weights, count, weights_);
        }
        Real* model = lines + height_ * line_stride;
        return {lines, {values, weights, model, model + line_stride, count}, done == 0};
    }

    template <class Element>
    static const Element* padded_copy(const Element* given, Index count, std::array<Element, cells_per_chunk>& copy) {
        std::fill(std::copy_n(given, count, copy.begin()), copy.begin() + padded<Real>(count), Element{0});
        return copy.data();
    }

    // The padding gets the lines of the cells that follow in the list, or else the table's first row.
    void gather_lines(Index first, const View<Real>& lines) {
        const auto positions = [&](Index mode) {
            const std::int32_t* given = cells_.others + mode * cells_.count + first;
            const bool is_at_end = first + lines.width() > cells_.count;
            return is_at_end ? padded_copy(given, lines.columns, positions_[mode % 2]) : given;
        };
        if (cells_.other_modes == 0) {
            lines.fill(1);
        } else if (cells_.other_modes == 1) {
            gather<1, false>(table_, {positions(0)}, lines);
        } else {
            gather<2, false>(table_, {positions(0), positions(1)}, lines);
        }
        for (Index mode = 2; mode < cells_.other_modes; ++mode) {
            gather<1, true>(table_, {positions(mode)}, lines);
        }
    }

    NDTORCH_FLATTEN void write_model(const Chunk<Real>& chunk) const {
        constexpr int at_once = 4;
        const Index* components = components_.data();
        const Real* entries = entries_.data();
        for (Index cell = 0; cell < chunk.cells.count; cell += at_once * lanes<Real>) {
            std::array<Vector<Real>, at_once> sums;
            sums.fill(Vector<Real>(0));
            for (Index k = 0; k < nonzero_; ++k) {
                const Real* line = chunk.line(components[k]) + cell;
                NDTORCH_UNROLL
                for (int v = 0; v < at_once; ++v) {
                    sums[v] = fma(Vector<Real>(entries[k]), load(line + v * lanes<Real>), sums[v]);
                }
            }
            NDTORCH_UNROLL
            for (int v = 0; v < at_once; ++v) {
                store(chunk.cells.model + cell + v * lanes<Real>, sums[v]);
            }
        }
    }

    CsrView<Real> cells_{};
    View<Real> table_;
    const Loss* loss_ = nullptr;
    Index height_ = 0;  // of a chunk's lines, which two more for its terms follow
    Index most_kept_ = 1;
    Index start_ = 0;
    Index count_ = 0;
    bool is_kept_ = false;
    bool is_gathered_ = false;
    bool has_terms_ = false;
    Index nonzero_ = 0;
    std::vector<Index> components_;  // of the nonzero entries
    std::vector<Real> entries_;
    Matrix<Real> memory_;
    std::array<Real, cells_per_chunk + lanes<Real>> ones_{};  // and then zeros
    std::array<Real, cells_per_chunk> values_{};
    std::array<Real, cells_per_chunk> weights_{};
    std::array<std::array<std::int32_t, cells_per_chunk>, 2> positions_{};
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
