// Isotonic regression on a forest that points one way, in O(n log n), by pooling with skew heaps (Pardalos and Xue
// 1999).
//
// A block is named by its node nearest the root. Each has a heap of the blocks that hang from it, least mean on top.
// A node absorbs the least of them while that lies below its own mean.
#include <stdexcept>

#include "orders/projector.hpp"

namespace ndtorch {
namespace {

constexpr Index none = -1;

struct Heaps {
    const double* means;
    Index* left;
    Index* right;

    // The root of the union of two heaps.
    Index meld(Index first, Index second) const {
        if (first == none || second == none) {
            return std::max(first, second);
        }
        if (means[second] < means[first]) {
            std::swap(first, second);
        }
        const Index root = first;
        while (second != none) {
            Index rest = right[first];
            right[first] = left[first];
            if (rest == none || means[second] < means[rest]) {
                std::swap(rest, second);
            }
            left[first] = rest;
            first = rest;
        }
        return root;
    }
};

class Forest final : public IsotonicProjector {
  public:
    Forest(std::vector<Index> children_first, std::vector<Index> parents, double sign)
        : IsotonicProjector(length(parents)),
          nodes_(std::move(children_first)),
          parents_(std::move(parents)),
          sign_(sign) {}

  private:
    void regress(const Fibre& fibre, Scratch& scratch) const override {
        double* means = scratch.reals(2 * size());
        double* masses = means + size();
        Index* hanging = scratch.integers(3 * size());
        const Heaps heaps{means, hanging + size(), hanging + 2 * size()};
        std::fill_n(hanging, 3 * size(), none);
        for (const Index node : nodes_) {
            double mean = sign_ * fibre.values[node];
            double mass = fibre.weights[node];
            double sum = mean * mass;
            Index least = hanging[node];
            while (least != none && means[least] < mean) {
                sum += means[least] * masses[least];
                mass += masses[least];
                mean = sum / mass;
                least = heaps.meld(heaps.meld(heaps.left[least], heaps.right[least]), hanging[least]);
            }
            means[node] = mean;
            masses[node] = mass;
            hanging[node] = least;
            if (parents_[node] != none) {
                hanging[parents_[node]] = heaps.meld(hanging[parents_[node]], node);
            }
        }
        for (Index step = size() - 1; step >= 0;
             --step) {  // an absorbed block's mean is below the one that absorbed it
            const Index node = nodes_[step];
            if (parents_[node] != none) {
                means[node] = std::max(means[node], means[parents_[node]]);
            }
            fibre.values[node] = sign_ * means[node];
        }
    }

    std::vector<Index> nodes_;  // children first
    std::vector<Index> parents_;
    double sign_;  // sign * values rise away from the roots
};

}  // namespace

SharedProjector forest_projector(std::vector<Index> children_first, std::vector<Index> parents, double sign) {
    require_permutation(children_first);
    if (parents.size() != children_first.size()) {
        throw std::invalid_argument("a forest needs one parent per node");
    }
    std::vector<bool> has_come(parents.size());
    for (const Index node : children_first) {
        has_come[node] = true;
        const Index parent = parents[node];
        if (parent < none || parent >= length(parents) || (parent != none && has_come[parent])) {
            throw std::invalid_argument("a forest's nodes must come before their parents");
        }
    }
    return std::make_shared<Forest>(std::move(children_first), std::move(parents), sign);
}

}  // namespace ndtorch
