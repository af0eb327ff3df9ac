// One pass over stored cells, sorted by their index in one mode, so that each row of the result is one task's sum.
//
// A table has a padded row for every element of the other modes. The MTTKRP adds those up with the rank along the
// lanes. All else needs the model, and goes through sparse_row.hpp. The cells are in CSR form:
//
//     starts   | 0 | 2 | 2 | 5 |                  row i has the cells from starts[i] to starts[i + 1] - 1
//     values   | x | x | x | x | x |
//     others   | 0 | 3 | 1 | 2 | 3 |              for each other mode, the cell's row of the table
//              | 4 | 6 | 4 | 4 | 5 |
#pragma once

#include <numeric>

#include "data/row_step.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

template <class Real>
class SparsePass {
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
            if (other != mode) {
                transpose_into(table_.some_rows(row, factor.columns), factor);
                row += factor.columns;
            }
        }
    }

    void contract(const CsrView<Real>& cells, const Loss& loss, Output output, const View<double>& first,
                  const View<double>& second) {
        if (output == Output::mttkrp) {
            mttkrp(cells, first);
            return;
        }
        for_each_row(cells, loss, false, [&](Index row, Space& space) {
            sum_terms(output, at_row(row, space));
            write(space.first.totals(), first, row);
            if (output == Output::hessian) {
                write_hessian(space.second.totals(), second, row);
            } else if (output != Output::gradient) {
                write(space.second.totals(), second, row);
            }
        });
    }

    double sum_loss(const CsrView<Real>& cells, const Loss& loss) {
        totals_.assign(own_.columns, 0.0);
        for_each_row(cells, loss, false,
                     [&](Index row, Space& space) { totals_[row] = at_row(row, space).row.sum_loss(); });
        return std::accumulate(totals_.begin(), totals_.end(), 0.0);
    }

    // Returns the loss at `out`, if it `measures` that.
    double update_rows(const CsrView<Real>& cells, const Loss& loss, const RowMove& move, bool measures,
                       const View<double>& out) {
        totals_.assign(own_.columns, 0.0);
        for_each_row(cells, loss, true, [&](Index row, Space& space) {
            space.step.take(at_row(row, space).row, move, own_, row, out);
            if (measures) {
                space.row.take_entries(out, row);
                totals_[row] = space.row.sum_loss();
            }
        });
        return std::accumulate(totals_.begin(), totals_.end(), 0.0);
    }

  private:
    static constexpr Index rows_per_task = 64;
    static constexpr Index least_tasks = 32;

    struct Space {
        SparseRow<Real> row;
        LineSums<Real> first;
        LineSums<Real> second;
        RowStep<Real> step;
        Matrix<Real> mttkrp;
        std::vector<Index> components;  // all of them
    };

    static void transpose_into(const View<Real>& out, const View<double>& factor) {
        constexpr Index per_task = 1024;
        parallel_for(divide_up(out.rows, per_task), static_cast<double>(out.rows * out.columns), [&](Index task) {
            for (Index i = task * per_task; i < std::min(out.rows, (task + 1) * per_task); ++i) {
                for (Index r = 0; r < out.columns; ++r) {
                    out[i][r] = static_cast<Real>(factor[r][i]);
                }
            }
        });
    }

    Index rows_of_a_task() const { return std::clamp<Index>(own_.columns / least_tasks, 1, rows_per_task); }

    template <class Function>
    void for_each_row(const CsrView<Real>& cells, const Loss& loss, bool keeps_chunks, Function function) {
        const Index rank = own_.rows;
        const Index size = own_.columns;
        const Index per_task = rows_of_a_task();
        const auto nanoseconds = static_cast<double>(cells.count * rank);
        parallel_for(divide_up(size, per_task), nanoseconds, spaces_, [&](Index task, Space& space) {
            [[maybe_unused]] const FlushTinyNumbers<Real> flush;
            space.row.begin_pass(cells, table_, loss, keeps_chunks);
            space.components.resize(rank);
            std::iota(space.components.begin(), space.components.end(), 0);
            for (Index row = task * per_task; row < std::min(size, (task + 1) * per_task); ++row) {
                function(row, space);
            }
        });
    }

    Space& at_row(Index row, Space& space) const {
        space.row.go_to(row);
        space.row.take_entries(own_, row);
        return space;
    }

    void sum_terms(Output output, Space& space) const {
        const Index rank = own_.rows;
        space.row.for_each_chunk(output, [&](const Chunk<Real>& chunk) {
            space.first.template add_each<false>(chunk, rank, chunk.cells.model);
            if (output == Output::hessian) {
                space.second.add_hessian(chunk, space.components.data(), rank);
            } else if (output == Output::diagonal) {
                space.second.template add_each<true>(chunk, rank, chunk.cells.second);
            } else if (output == Output::majorant) {
                space.second.template add_each<false>(chunk, rank, chunk.cells.second);
            }
        });
    }

    static void write(const Real* sums, const View<double>& out, Index row) {
        for (Index r = 0; r < out.rows; ++r) {
            out[r][row] = sums[r];
        }
    }

    void write_hessian(const Real* sums, const View<double>& out, Index row) const {
        for (Index r = 0; r < own_.rows; ++r) {
            for (Index s = 0; s <= r; ++s) {
                out[packed_index(own_.rows, r, s)][row] = *sums++;
            }
        }
    }

    // Calls function(product), where product(cell, r) is a vector of the product of that cell's rows, from r on.
    // With one or two other modes spelled out, a cell costs no branch.
    template <class Function>
    void with_products(const CsrView<Real>& cells, Function function) const {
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

    // Some vectors of the row's sum, from r on. Cells go two at a time, or four, to hide an addition's latency.
    template <int Vectors, class Product>
    static void sum_products(const Real* values, Index first, Index stop, Index r, Product product, Real* out) {
        constexpr int at_once = Vectors <= 2 ? 4 : 2;
        std::array<Vector<Real>, static_cast<std::size_t>(at_once) * Vectors> sums;
        NDTORCH_UNROLL
        for (int slot = 0; slot < at_once * Vectors; ++slot) {
            sums[slot] = Vector<Real>(0);
        }
        const auto add = [&](int slot, Index cell) {
            sums[slot] = fma(Vector<Real>(values[cell]), product(cell, r + slot % Vectors * lanes<Real>), sums[slot]);
        };
        for (; first + at_once <= stop; first += at_once) {
            NDTORCH_UNROLL
            for (int slot = 0; slot < at_once * Vectors; ++slot) {
                add(slot, first + slot / Vectors);
            }
        }
        for (; first < stop; ++first) {
            NDTORCH_UNROLL
            for (int slot = 0; slot < Vectors; ++slot) {
                add(slot, first);
            }
        }
        NDTORCH_UNROLL
        for (int v = 0; v < Vectors; ++v) {
            Vector<Real> sum = sums[v] + sums[Vectors + v];
            if constexpr (at_once == 4) {
                sum += sums[2 * Vectors + v] + sums[3 * Vectors + v];
            }
            store(out + r + v * lanes<Real>, sum);
        }
    }

    void mttkrp(const CsrView<Real>& cells, const View<double>& out) {
        const Index size = own_.columns;
        const Index per_task = rows_of_a_task();
        const double nanoseconds = 0.15 * static_cast<double>((cells.count + size) * own_.rows);
        parallel_for(divide_up(size, per_task), nanoseconds, spaces_, [&](Index task, Space& space) {
            [[maybe_unused]] const FlushTinyNumbers<Real> flush;
            const Index top = task * per_task;
            const Index count = std::min(per_task, size - top);
            Matrix<Real>& sums = space.mttkrp;
            sums.reshape(per_task, own_.rows);
            for (Index row = 0; row < count; ++row) {
                sum_row(cells, cells.starts[top + row], cells.starts[top + row + 1], sums[row]);
            }
            for (Index r = 0; r < own_.rows; ++r) {
                for (Index row = 0; row < count; ++row) {
                    out[r][top + row] = sums[row][r];
                }
            }
        });
    }

    NDTORCH_FLATTEN void sum_row(const CsrView<Real>& cells, Index first, Index stop, Real* out) const {
        with_products(cells, [&](auto product) {
            for (Index r = 0; r < own_.rows; r += 4 * lanes<Real>) {
                const Index vectors = divide_up(own_.rows - r, lanes<Real>);
                if (vectors == 1) {
                    sum_products<1>(cells.values, first, stop, r, product, out);
                } else if (vectors == 2) {
                    sum_products<2>(cells.values, first, stop, r, product, out);
                } else if (vectors == 3) {
                    sum_products<3>(cells.values, first, stop, r, product, out);
                } else {
                    sum_products<4>(cells.values, first, stop, r, product, out);
                }
            }
        });
    }

    View<double> own_;
    Matrix<Real> table_;
    std::vector<double> totals_;
    std::vector<Space> spaces_;
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
