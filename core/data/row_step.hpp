// A projected Newton step for one row of an unordered factor, taken while the row's stored cells are in the cache.
//
// An entry at zero whose derivative is positive stays there, so only the others need a curvature (Bertsekas 1982). At a
// high rank most entries are of that kind, and the work on them is linear. No curvature outlives its row.
#pragma once

#include "data/factors.hpp"
#include "data/sparse_row.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

template <class Real>
class RowStep {
  public:
    void take(SparseRow<Real>& cells, const RowMove& move, const View<double>& old, Index row,
              const View<double>& out) {
        const Index rank = old.rows;
        free_.resize(rank);
        vectors_.reshape(lines, rank);
        cells.for_each_chunk(Output::hessian, [&](const Chunk<Real>& chunk) {
            sums_.template add_each<false>(chunk, rank, chunk.cells.model);
        });
        const Index count = choose_free(sums_.totals(), move, old, row);
        cells.for_each_chunk(Output::hessian,
                             [&](const Chunk<Real>& chunk) { sums_.add_hessian(chunk, free_.data(), count); });
        unpack(sums_.totals(), count, move.l2);
        sweep(count, move.sweeps, move.floor);
        for (Index r = 0; r < rank; ++r) {
            out[r][row] = 0;
        }
        for (Index k = 0; k < count; ++k) {
            const double solved = vectors_[entries][k];
            const double entry = move.lower != nullptr ? std::max(solved, (*move.lower)[free_[k]][row]) : solved;
            out[free_[k]][row] = move.is_single ? static_cast<float>(entry) : entry;
        }
    }

  private:
    enum Line : std::uint8_t { entries, derivatives, inverses, lines };

    Index choose_free(const Real* gradient, const RowMove& move, const View<double>& old, Index row) {
        Index count = 0;
        for (Index r = 0; r < old.rows; ++r) {
            const double entry = old[r][row];
            const double derivative = gradient[r] + move.shared_gradient[r] + move.l2 * entry;
            free_[count] = r;
            vectors_[entries][count] = entry;
            vectors_[derivatives][count] = move.step * derivative;
            count += 1 - static_cast<Index>(entry == move.floor) * static_cast<Index>(derivative >= 0);
        }
        return count;
    }

    void unpack(const Real* hessian, Index count, double l2) {
        curvature_.reshape_dirty(count, count);
        for (Index r = 0; r < count; ++r) {
            store(curvature_[r] + curvature_.width() - lanes<double>, Wide(0));
        }
        for (Index r = 0; r < count; ++r) {
            for (Index s = 0; s <= r; ++s) {
                curvature_[r][s] = curvature_[s][r] = *hessian++;
            }
            curvature_[r][r] += l2;
            vectors_[inverses][r] = 1 / std::max(curvature_[r][r], least_weight);
        }
    }

    // Coordinate descent, until a sweep adds little to what the first gained.
    void sweep(Index count, Index most, double floor) {
        constexpr double little = 1e-2;
        const View<double> vectors = vectors_;
        const View<double> curvature = curvature_;
        double first_gain = 0;
        for (Index sweep = 0; sweep < most; ++sweep) {
            double gain = 0;
            for (Index r = 0; r < count; ++r) {
                const double derivative = vectors[derivatives][r];
                const double entry = std::max(vectors[entries][r] - derivative * vectors[inverses][r], floor);
                const double change = entry - vectors[entries][r];
                vectors[entries][r] = entry;
                gain += change * change * curvature[r][r];
                for (Index s = 0; s < count; s += lanes<double>) {
                    store(vectors[derivatives] + s,
                          fma(Wide(change), load(curvature[r] + s), load(vectors[derivatives] + s)));
                }
            }
            first_gain = sweep == 0 ? gain : first_gain;
            if (!(gain > little * first_gain)) {
                break;
            }
        }
    }

    LineSums<Real> sums_;
    std::vector<Index> free_;
    Matrix<double> vectors_;  // of the free entries
    Matrix<double> curvature_;
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
