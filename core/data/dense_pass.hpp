// One pass over a dense tensor, for one side of its unfolding.
//
// A step takes one tile of a panel: it makes the model, turns that into the loss's terms, and contracts them with the
// other side's columns and their packed products. All three are matrix products or plain loops, and no tile leaves the
// cache. The result is a partial contraction: for each of this side's cells, a gradient and a Hessian in its Khatri-Rao
// row.
//
//     model   (depth, width)     =  other' (depth, rank)      x  own (rank, width)
//     first   (rank, width)     +=  other (rank, depth)       x  first derivatives (depth, width)
//     second  (packed, width)   +=  table (packed, depth)     x  second derivatives (depth, width)
//
// The width lies along the lanes. `table` has the products of every two rows of `other`, in the packed Hessian's order.
#pragma once

#include <numeric>

#include "data/losses.hpp"
#include "data/panels.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

template <class Real>
class DensePass {
  public:
    Matrix<Real> first;   // (rank, cells)
    Matrix<Real> second;  // (second_height, cells)

    // The Khatri-Rao products of both sides. An MTTKRP needs only the other's.
    void take_columns(const View<double>& own, const View<double>& other) {
        own_.assign(own);
        other_.assign(other);
    }

    void contract(const Panels<Real>& values, const Panels<Real>* weights, const Side& side, const Loss& loss,
                  Output output) {
        const Index rank = other_.rows;
        const Index height = second_height(output, rank);
        first.reshape_dirty(rank, side.cells);
        second.reshape_dirty(height, side.cells);
        const Index depth = output == Output::mttkrp || rank >= 16 ? 2 * tile_depth : tile_depth;
        for_each_tile(side, rank + height, depth, [&](const Tile& tile, Space& space) {
            const View<Real> columns = other_.some_columns(tile.first, tile.count);
            const View<Real> data = values.tile(tile.panel, tile.first, tile.count);
            const Index start = tile.panel * Panels<Real>::width;
            const Into into = tile.first == 0 ? Into::replace : Into::add;
            if (output == Output::mttkrp) {
                multiply(first.some_columns(start, data.columns), plain(columns), data, into);
                return;
            }
            if (tile.is_new_depth) {
                tabulate(columns, output, space.table);
            }
            const Stretch<Real> cells = model_of(tile, data, weights, space);
            loss.terms(cells, output);
            multiply(first.some_columns(start, data.columns), plain(columns), like(data, cells.model), into);
            multiply(second.some_columns(start, data.columns), plain<Real>(space.table), like(data, cells.second),
                     into);
        });
    }

    double sum_loss(const Panels<Real>& values, const Panels<Real>* weights, const Side& side, const Loss& loss) {
        sums_.assign(divide_up(side.cells, Panels<Real>::width), 0.0);
        for_each_tile(side, 2 * other_.rows, tile_depth, [&](const Tile& tile, Space& space) {
            const View<Real> data = values.tile(tile.panel, tile.first, tile.count);
            Stretch<Real> cells = model_of(tile, data, weights, space);
            if (weights == nullptr && data.columns < data.stride) {  // the padding must count for nothing
                std::fill_n(cells.second, cells.count, Real{0});
                like(data, cells.second).fill(1);
                cells.weights = cells.second;
            }
            sums_[tile.panel] += loss.sum(cells);
        });
        return std::accumulate(sums_.begin(), sums_.end(), 0.0);
    }

    // The gradient that the curvature predicts, had this side's Khatri-Rao product been `own`.
    const View<Real>& gradient_at(const View<double>& own) {
        const Index rank = own.rows;
        change_.assign(own);
        combine<Real>(change_, 1, change_, -1, own_);
        moved_.reshape_dirty(rank, own.columns);
        [[maybe_unused]] const FlushTinyNumbers<Real> flush;
        for (Index i = 0; i < own.columns; i += lanes<Real>) {
            for (Index r = 0; r < rank; ++r) {
                Vector<Real> derivative = load(first[r] + i);
                for (Index s = 0; s < rank; ++s) {
                    derivative = fma(load(second[packed_index(rank, r, s)] + i), load(change_[s] + i), derivative);
                }
                store(moved_[r] + i, derivative);
            }
        }
        return moved_;
    }

  private:
    static constexpr Index tile_depth = 48;
    static constexpr Index bytes_per_task = 1 << 18;   // of results, which then stay in the second-level cache
    static constexpr Index least_panels_per_task = 4;  // over which a table of products pays

    struct Tile {
        Index panel;
        Index first;  // of the other side's cells
        Index count;
        bool is_new_depth;
    };

    struct Space {
        Matrix<Real> table;
        Matrix<Real> terms;
    };

    template <class Function>
    void for_each_tile(const Side& side, Index height, Index depth, Function function) {
        const Index panels = divide_up(side.cells, Panels<Real>::width);
        const Index cached = bytes_per_task / (height * Panels<Real>::width * static_cast<Index>(sizeof(Real)));
        const int threads = threads_for(panels, 0.1 * static_cast<double>(height * side.cells * side.depth));
        const Index tasks = divide_up(divide_up(panels, std::max(cached, least_panels_per_task)), threads) * threads;
        run_tasks(tasks, threads, false, spaces_, [&](Index task, Space& space) {
            [[maybe_unused]] const FlushTinyNumbers<Real> flush;
            const Index near = panels * task / tasks;
            const Index far = panels * (task + 1) / tasks;
            for (Index start = 0; start < side.depth; start += depth) {
                for (Index panel = near; panel < far; ++panel) {
                    function(Tile{panel, start, std::min(depth, side.depth - start), panel == near}, space);
                }
            }
        });
    }

    static View<Real> like(const View<Real>& tile, Real* data) { return {data, tile.rows, tile.columns, tile.stride}; }

    static void tabulate(const View<Real>& columns, Output output, Matrix<Real>& table) {
        table.reshape_dirty(second_height(output, columns.rows), columns.columns);
        for_each_second(output, columns.rows, [&](Index slot, Index r, Index s) {
            if (s < 0) {
                std::copy_n(columns[r], columns.columns, table[slot]);
            } else {
                multiply_elements(table[slot], columns.columns, columns[r], columns[s]);
            }
        });
    }

    Stretch<Real> model_of(const Tile& tile, const View<Real>& data, const Panels<Real>* weights, Space& space) const {
        const Index count = data.rows * data.stride;
        space.terms.reshape_dirty(2, count);
        prefetch(data.data, count);
        const View<Real> own = own_.some_columns(tile.panel * Panels<Real>::width, data.columns);
        multiply(like(data, space.terms[0]), transposed(other_.some_columns(tile.first, tile.count)), own);
        const Real* own_weights = weights != nullptr ? weights->tile(tile.panel, tile.first, tile.count).data : nullptr;
        return {data.data, own_weights, space.terms[0], space.terms[1], count};
    }

    Matrix<Real> own_;
    Matrix<Real> other_;
    Matrix<Real> change_;
    Matrix<Real> moved_;
    std::vector<double> sums_;
    std::vector<Space> spaces_;
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
