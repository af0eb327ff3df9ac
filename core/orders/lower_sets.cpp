// Isotonic regression on a small poset, by the minimum lower sets algorithm (Brunk 1955).
//
// Among the lower sets of what is left, the one of least mean is the next block of the solution. With few lower sets,
// trying them all is quicker than a minimum cut.
#include <array>
#include <cmath>

#include "orders/projector.hpp"

namespace ndtorch {
namespace {

constexpr Index most_sets = 32;
using Bits = std::uint32_t;

// An earlier set, and one more element.
struct LowerSet {
    Bits members;
    Index smaller;
    Index element;
};

constexpr Bits bit(Index element) { return Bits{1} << element; }

class SmallPoset final : public IsotonicProjector {
  public:
    SmallPoset(Index size, std::vector<Edge> edges, std::vector<LowerSet> sets)
        : IsotonicProjector(size), edges_(std::move(edges)), sets_(std::move(sets)) {}

  private:
    struct Block {
        Bits members;
        double mean;
    };

    void regress(const Fibre& fibre, Scratch& /*scratch*/) const override {
        const auto holds = [&](const Edge& edge) { return fibre.values[edge.lower] <= fibre.values[edge.upper]; };
        if (std::all_of(edges_.begin(), edges_.end(), holds)) {
            return;
        }
        double level = -infinity;
        for (Bits left = sets_.back().members; left != 0;) {
            const Block block = least_block(fibre, left);
            level = std::max(level, block.mean);
            for (Index element = 0; element < size(); ++element) {
                fibre.values[element] = (block.members & bit(element)) != 0 ? level : fibre.values[element];
            }
            left ^= block.members;
        }
    }

    // Among means that differ by rounding alone, a subset wins. Otherwise an element of tiny weight could ride along.
    Block least_block(const Fibre& fibre, Bits left) const {
        std::array<double, most_sets> sums;
        std::array<double, most_sets> masses;
        sums[0] = masses[0] = 0;
        Block least{left, infinity};
        for (Index k = 1; k < length(sets_); ++k) {
            const auto& [all_members, smaller, element] = sets_[k];
            sums[k] = sums[smaller];
            masses[k] = masses[smaller];
            if ((left & bit(element)) == 0) {
                continue;
            }
            sums[k] += fibre.weights[element] * fibre.values[element];
            masses[k] += fibre.weights[element];
            const double mean = masses[smaller] != 0 ? sums[k] / masses[k] : fibre.values[element];
            const double rounding = 2e-15 * std::abs(mean);
            const Bits members = all_members & left;
            const bool is_subset = (members & ~least.members) == 0;
            if (mean < least.mean + (is_subset ? rounding : -rounding)) {
                least = {members, mean};
            }
        }
        return least;
    }

    std::vector<Edge> edges_;
    std::vector<LowerSet> sets_;  // from the empty one to the whole
};

}  // namespace

SharedProjector small_poset_projector(Index size, const std::vector<Edge>& edges) {
    if (size >= most_sets) {
        return nullptr;
    }
    std::array<Bits, most_sets> below{};
    for (const Edge& edge : edges) {
        below[edge.upper] |= bit(edge.lower);
    }
    std::vector<LowerSet> sets{{0, 0, 0}};
    for (Index smaller = 0; smaller < length(sets); ++smaller) {
        for (Index element = 0; element < size; ++element) {
            const Bits larger = sets[smaller].members | bit(element);
            const auto is_larger = [&](const LowerSet& set) { return set.members == larger; };
            if ((below[element] & ~sets[smaller].members) == 0 && std::none_of(sets.begin(), sets.end(), is_larger)) {
                sets.push_back({larger, smaller, element});
            }
        }
        if (length(sets) > most_sets) {
            return nullptr;
        }
    }
    return std::make_shared<SmallPoset>(size, edges, std::move(sets));
}

}  // namespace ndtorch
