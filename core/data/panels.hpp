// A dense tensor, unfolded into a matrix and copied into the layout in which a pass reads it.
//
// The modes before the split are the left side, and the others the right. A pass for one side has that side's cells
// along the lanes. They are cut into panels of one tile's width, and each panel is stored whole, a row for each cell
// of the other side. So a pass reads memory in sequence, however thin a mode is.
//
//            this side's cells ->
//            panel 0        panel 1        last panel, padded
//     depth  | 0  1  2  3 | 12 13 14 15 | 24 25  .  . |
//       |    | 4  5  6  7 | 16 17 18 19 | 28 29  .  . |      each number is an offset in memory,
//       v    | 8  9 10 11 | 20 21 22 23 | 32 33  .  . |      for panels that are 4 cells wide
#pragma once

#include <mutex>
#include <tuple>

#include "data/factors.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

template <class Real>
class Panels {
  public:
    static constexpr Index width = tile_vectors * lanes<Real>;

    // `matrix` is (left cells, right cells). Only the first call does anything.
    void fill(Reals matrix, double scale, bool is_left, Index cells, Index depth) {
        std::call_once(is_filled_, [&] {
            cells_ = cells;
            depth_ = depth;
            memory_.reshape(1, depth * padded<Real>(cells));
            parallel_for(divide_up(cells, width), static_cast<double>(cells * depth), [&](Index panel) {
                matrix.visit([&](const auto* source) { copy(source, scale, is_left, panel); });
            });
        });
    }

    // Rows `first` to `first + count - 1` of a panel. They are contiguous.
    View<Real> tile(Index panel, Index first, Index count) const {
        const Index columns = std::min(width, cells_ - panel * width);
        const Index stride = padded<Real>(columns);
        return {memory_.data + panel * width * depth_ + first * stride, count, columns, stride};
    }

  private:
    template <class Stored>
    void copy(const Stored* matrix, double scale, bool is_left, Index panel) {
        const View<Real> out = tile(panel, 0, depth_);
        const Index cell_stride = is_left ? depth_ : 1;
        const Index depth_stride = is_left ? 1 : cells_;
        const Stored* source = matrix + panel * width * cell_stride;
        for (Index row = 0; row < depth_; ++row) {
            for (Index cell = 0; cell < out.columns; ++cell) {
                out[row][cell] = static_cast<Real>(scale * source[row * depth_stride + cell * cell_stride]);
            }
        }
    }

    std::once_flag is_filled_;
    Matrix<Real> memory_;
    Index cells_ = 0;
    Index depth_ = 0;
};

struct Side {
    bool is_left;
    Span own;
    Span other;
    Index cells;
    Index depth;  // the other side's cells
};

// Shared by all threads. Each copy is made when it is first needed.
class Unfolding {
  public:
    Unfolding(const std::vector<Index>& shape, const DenseCells& cells, Index split)
        : shape_(shape), cells_(cells), split_(split), values_(cells.tensors) {}

    const std::vector<Index>& shape() const { return shape_; }

    Side side_of(Index mode) const {
        const Span left{0, split_};
        const Span right{split_, length(shape_)};
        const bool is_left = mode < split_;
        const auto [own, other] = is_left ? std::pair{left, right} : std::pair{right, left};
        return {is_left, own, other, own.cells(shape_), other.cells(shape_)};
    }

    template <class Real>
    const Panels<Real>& values(const Side& side, Index id) {
        const Index tensor = cells_.tensors > 1 ? id : 0;
        auto& panels = std::get<Panels<Real>>(values_[tensor][side.is_left ? 0 : 1]);
        const Reals matrix = cells_.values.from(tensor * side.cells * side.depth);
        panels.fill(matrix, cells_.scale, side.is_left, side.cells, side.depth);
        return panels;
    }

    // Null if there are none.
    template <class Real>
    const Panels<Real>* weights(const Side& side) {
        if (!cells_.weights) {
            return nullptr;
        }
        auto& panels = std::get<Panels<Real>>(weights_[side.is_left ? 0 : 1]);
        panels.fill(cells_.weights, 1, side.is_left, side.cells, side.depth);
        return &panels;
    }

  private:
    using Copies = std::array<std::tuple<Panels<float>, Panels<double>>, 2>;

    std::vector<Index> shape_;
    DenseCells cells_;
    Index split_;
    std::vector<Copies> values_;
    Copies weights_;
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
