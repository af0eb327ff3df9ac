// One pass over listed cells, sorted by their index in one mode, so that each row of the result is one task's sum.
//
// The rank lies along the lanes. A table has a padded row for every element of the other modes. A row's cells go in
// batches: the products of their table rows are gathered, the model and its terms follow, and the curvature is one
// small matrix product.
#pragma once

#include <numeric>

#include "factors.hpp"
#include "losses.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

template <class Real>
struct Listing {
    const std::int64_t* starts;
    const std::int32_t* others;
    const Real* values;
    const Real* weights;  // optional
    Index count;
    Index other_modes;
    bool absent_are_zeros;  // then each term is less that of a zero, and the loss is the Gaussian or the Poisson
};

template <class Real>
class ListedPass {
  public:
    void take_factors(const Factors& factors, Index mode) {
        Index rows = 0;
        for (Index other = 0; other < length(factors); ++other) {
            rows += other == mode ? 0 : factors[other].values().columns;
        }
        own_ = factors[mode].values();
        table_.reshape(rows, own_.rows);
        Index row = 0;
        for (Index other = 0; other < length(factors); ++other) {
            const View<double>& factor = factors[other].values();
            for (Index i = 0; i < factor.columns && other != mode; ++i, ++row) {
                for (Index r = 0; r < factor.rows; ++r) {
                    table_[row][r] = static_cast<Real>(factor[r][i]);
                }
            }
        }
    }

    void contract(const Listing<Real>& cells, const Loss& loss, Output output, const View<double>& first,
                  const View<double>& second) {
        const Index rank = own_.rows;
        for_each_row(cells, [&](Index row, Space& space) {
            const Real* sums = space.sums[rank];
            if (output == Output::mttkrp) {
                mttkrp(cells, row, space.sums[rank]);
            } else {
                sum_terms(cells, row, loss, output, space);
            }
            for (Index r = 0; r < rank; ++r) {
                first[r][row] = sums[r];
            }
            for_each_second(output, rank, [&](Index slot, Index r, Index s) {
                second[slot][row] = output == Output::pairs ? space.sums[r][s] : space.sums[0][r];
            });
        });
    }

    double sum_loss(const Listing<Real>& cells, const Loss& loss) {
        totals_.assign(own_.columns, 0.0);
        for_each_row(cells, [&](Index row, Space& space) {
            for_each_batch(cells, row, space, [&](const Stretch<Real>& stretch) {
                totals_[row] += loss.sum(stretch);
                if (cells.absent_are_zeros) {
                    totals_[row] -= loss.is_quadratic() ? 0.5 * dot(stretch.model, stretch.model, stretch.count)
                                                        : dot(stretch.weights, stretch.model, stretch.count);
                }
            });
        });
        return std::accumulate(totals_.begin(), totals_.end(), 0.0);
    }

  private:
    static constexpr Index batch = 64;
    static constexpr Index rows_per_task = 64;
    enum Line : std::uint8_t { values, weights, ones, model, second_terms, lines };

    struct Space {
        Matrix<Real> own;       // (1, rank)
        Matrix<Real> products;  // (batch, rank): of each cell's rows in the table
        Matrix<Real> terms;     // (batch, lanes): each cell's model, still to be summed across the lanes
        Matrix<Real> scaled;    // (batch, rank + 1): those times the curvature, and then the slope
        Matrix<Real> cells;     // (lines, batch)
        Matrix<Real> sums;      // (rank + 1, rank): the second result, above the first
    };

    template <class Function>
    void for_each_row(const Listing<Real>& cells, Function function) {
        const Index rank = own_.rows;
        const Index size = own_.columns;
        const Index per_task = std::clamp<Index>(size / 16, 1, rows_per_task);
        const auto nanoseconds = static_cast<double>(cells.count * rank);
        parallel_for(divide_up(size, per_task), nanoseconds, spaces_, [&](Index task, Space& space) {
            [[maybe_unused]] const FlushTinyNumbers<Real> flush;
            space.own.reshape(1, rank);
            space.products.reshape(batch, rank);
            space.terms.reshape(batch, lanes<Real>);
            space.scaled.reshape(batch, rank + 1);
            space.cells.reshape(lines, batch);
            space.cells.some_rows(ones, 1).fill(1);
            space.sums.reshape(rank + 1, rank);
            for (Index row = task * per_task; row < std::min(size, (task + 1) * per_task); ++row) {
                function(row, space);
            }
        });
    }

    // Calls function(product), where product(cell, r) is a vector of the product of that cell's rows, from r on.
    // With one or two other modes spelled out, a cell costs no branch.
    template <class Function>
    void with_products(const Listing<Real>& cells, Function function) const {
        const Real* table = table_.data;
        const Index stride = table_.stride;
        const std::int32_t* others = cells.others;
        const Index count = cells.count;
        const auto row_of = [=](Index mode, Index cell, Index r) {
            return load(table + others[mode * count + cell] * stride + r);
        };
        if (cells.other_modes == 1) {
            function([=](Index cell, Index r) { return row_of(0, cell, r); });
        } else if (cells.other_modes == 2) {
            function([=](Index cell, Index r) { return row_of(0, cell, r) * row_of(1, cell, r); });
        } else {
            function([=, modes = cells.other_modes](Index cell, Index r) {
                Vector<Real> product(1);
                for (Index mode = 0; mode < modes; ++mode) {
                    product *= row_of(mode, cell, r);
                }
                return product;
            });
        }
    }

    // Four sums at a time hide an addition's latency: of four cells in one vector, or of two cells in two vectors.
    template <int Vectors, class Product>
    static void sum_products(const Real* values, Index first, Index stop, Index r, Product product, Real* out) {
        constexpr int at_once = 4 / Vectors;
        std::array<Vector<Real>, 4> sums;
        sums.fill(Vector<Real>(0));
        const auto add = [&](int slot, Index cell) {
            sums[slot] = fma(Vector<Real>(values[cell]), product(cell, r + slot % Vectors * lanes<Real>), sums[slot]);
        };
        for (; first + at_once <= stop; first += at_once) {
            NDTORCH_UNROLL
            for (int slot = 0; slot < 4; ++slot) {
                add(slot, first + slot / Vectors);
            }
        }
        for (; first < stop; ++first) {
            NDTORCH_UNROLL
            for (int slot = 0; slot < Vectors; ++slot) {
                add(slot, first);
            }
        }
        if constexpr (Vectors == 1) {
            store(out + r, (sums[0] + sums[1]) + (sums[2] + sums[3]));
        } else {
            store(out + r, sums[0] + sums[2]);
            store(out + r + lanes<Real>, sums[1] + sums[3]);
        }
    }

    NDTORCH_FLATTEN void mttkrp(const Listing<Real>& cells, Index row, Real* out) const {
        with_products(cells, [&](auto product) {
            Index r = 0;
            for (; r + lanes<Real> < own_.rows; r += 2 * lanes<Real>) {
                sum_products<2>(cells.values, cells.starts[row], cells.starts[row + 1], r, product, out);
            }
            if (r < own_.rows) {
                sum_products<1>(cells.values, cells.starts[row], cells.starts[row + 1], r, product, out);
            }
        });
    }

    // Some vectors of each cell's product, from r on, and their part of its model.
    template <int Vectors, class Product>
    static void gather_vectors(Index start, Index count, Index r, Product product, Space& space) {
        std::array<Vector<Real>, Vectors> entries;
        NDTORCH_UNROLL
        for (int v = 0; v < Vectors; ++v) {
            entries[v] = load(space.own[0] + r + v * lanes<Real>);
        }
        const Index stride = space.products.stride;
        Real* out = space.products.data + r;
        Real* term = space.terms.data;
        for (Index cell = start; cell < start + count; ++cell, out += stride, term += lanes<Real>) {
            std::array<Vector<Real>, Vectors> vectors;
            NDTORCH_UNROLL
            for (int v = 0; v < Vectors; ++v) {
                vectors[v] = product(cell, r + v * lanes<Real>);
            }
            Vector<Real> sum = r == 0 ? Vector<Real>(0) : load(term);
            NDTORCH_UNROLL
            for (int v = 0; v < Vectors; ++v) {
                store(out + v * lanes<Real>, vectors[v]);
                sum = fma(vectors[v], entries[v], sum);
            }
            store(term, sum);
        }
    }

    // Fill in the products and the model of `count` cells. The padding has a model of zero.
    NDTORCH_FLATTEN void gather(const Listing<Real>& cells, Index start, Index count, Space& space) const {
        with_products(cells, [&](auto product) {
            Index r = 0;
            for (; r + lanes<Real> < own_.rows; r += 2 * lanes<Real>) {
                gather_vectors<2>(start, count, r, product, space);
            }
            if (r < own_.rows) {
                gather_vectors<1>(start, count, r, product, space);
            }
        });
        Real* models = space.cells[model];
        const Real* terms = space.terms.data;
        for (Index first = 0; first < count; first += lanes<Real>) {
            store(models + first, sums_of(terms + first * lanes<Real>));
        }
        std::fill(models + count, models + padded<Real>(count), Real{0});
    }

    // A whole batch is read in place. A shorter one is copied, and padded with cells of no weight.
    template <class Function>
    void for_each_batch(const Listing<Real>& cells, Index row, Space& space, Function function) const {
        for (Index r = 0; r < own_.rows; ++r) {
            space.own[0][r] = static_cast<Real>(own_[r][row]);
        }
        const View<Real>& line = space.cells;
        for (Index start = cells.starts[row]; start < cells.starts[row + 1]; start += batch) {
            const Index count = std::min<Index>(batch, cells.starts[row + 1] - start);
            gather(cells, start, count, space);
            const Real* given_weights = cells.weights != nullptr ? cells.weights + start : line[ones];
            Stretch<Real> stretch{cells.values + start, given_weights, line[model], line[second_terms], count};
            if (count % lanes<Real> != 0) {
                store(line[weights] + padded<Real>(count) - lanes<Real>, Vector<Real>(0));
                stretch.values = std::copy_n(stretch.values, count, line[values]) - count;
                stretch.weights = std::copy_n(stretch.weights, count, line[weights]) - count;
            }
            function(stretch);
        }
    }

    void sum_terms(const Listing<Real>& cells, Index row, const Loss& loss, Output output, Space& space) const {
        std::fill_n(space.sums.data, space.sums.rows * space.sums.stride, Real{0});
        for_each_batch(cells, row, space, [&](const Stretch<Real>& terms) {
            loss.terms(terms, output);
            if (cells.absent_are_zeros) {  // Poisson: a zero has a slope and a denominator of one, and nothing else
                Real* with_ones = output == Output::majorant ? terms.second : terms.model;
                combine<Real>(with_ones, terms.count, 1, with_ones, -1, terms.weights);
            }
            if (output == Output::pairs) {
                add_pairs(terms, space);
            } else {
                add_diagonals(terms, output == Output::majorant, space);
            }
        });
    }

    // Only the lower triangle is needed, so each band of rows stops at its diagonal.
    static void add_pairs(const Stretch<Real>& terms, Space& space) {
        const View<Real> products = space.products.some_rows(0, terms.count);
        const View<Real> scaled = space.scaled;
        const Index rank = products.columns;
        const Index band = rank < 16 ? std::max<Index>(8, lanes<Real>) : 24;
        const Real* slopes = terms.model;
        const Real* bends = terms.second;
        for (Index k = 0; k < products.rows; ++k) {
            const Vector<Real> bend(bends[k]);
            for (Index r = 0; r < rank; r += lanes<Real>) {
                store(scaled[k] + r, bend * load(products[k] + r));
            }
            scaled[k][rank] = slopes[k];
        }
        for (Index first = 0; first <= rank; first += band) {
            const Index count = std::min(band, rank + 1 - first);
            const View<Real> out = space.sums.some_rows(first, count).some_columns(0, std::min(rank, first + count));
            multiply(out, transposed(scaled.some_columns(first, count)), products, Into::add);
        }
    }

    static void add_diagonals(const Stretch<Real>& terms, bool is_majorant, Space& space) {
        const Index rank = space.products.columns;
        for (Index r = 0; r < rank; r += lanes<Real>) {
            Vector<Real> first(0);
            Vector<Real> second(0);
            for (Index k = 0; k < terms.count; ++k) {
                const Vector<Real> product = load(space.products[k] + r);
                first = fma(Vector<Real>(terms.model[k]), product, first);
                second = fma(Vector<Real>(terms.second[k]), is_majorant ? product : product * product, second);
            }
            store(space.sums[rank] + r, load(space.sums[rank] + r) + first);
            store(space.sums[0] + r, load(space.sums[0] + r) + second);
        }
    }

    View<double> own_;
    Matrix<Real> table_;
    std::vector<double> totals_;
    std::vector<Space> spaces_;
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
