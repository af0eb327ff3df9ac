// Exact weighted projections onto the cone of an order, one fibre at a time, in float64.
#pragma once

#include <memory>
#include <stdexcept>
#include <vector>

#include "base/views.hpp"

namespace ndtorch {

struct Fibre {
    double* values;         // finite; they are replaced by their projection
    const double* weights;  // positive
    const double* guess;    // a projection of something similar, or null
    bool nonnegative;
};

// Grows to what a projector asks for. Each call of a method makes its earlier result invalid.
class Scratch {
  public:
    double* reals(Index count) { return at_least(reals_, count); }
    Index* integers(Index count) { return at_least(integers_, count); }

  private:
    template <class Element>
    static Element* at_least(std::vector<Element>& memory, Index count) {
        if (length(memory) < count) {
            memory.resize(count);
        }
        return memory.data();
    }

    std::vector<double> reals_;
    std::vector<Index> integers_;
};

class Projector {
  public:
    explicit Projector(Index size) : size_(size) {}
    virtual ~Projector() = default;
    Index size() const { return size_; }
    virtual void project(const Fibre& fibre, Scratch& scratch) const = 0;

    // For the derivative, where the faces are not blocks of ties. If the columns of N span the face on which the
    // fibre's projection lies, and W holds the weights, `vector` is multiplied by N (N' W N)^-1 N'.
    virtual void solve_on_face(const Fibre& /*fibre*/, double* /*vector*/, Scratch& /*scratch*/) const {
        throw std::invalid_argument("the faces of this cone are blocks of ties");
    }

    // 1 or -1 along a chain, for which there is a vector kernel too. Otherwise 0.
    virtual double chain_sign() const { return 0; }

  private:
    Index size_;
};

// Under an order, the nonnegative projection is the isotonic regression, clipped at zero.
class IsotonicProjector : public Projector {
  public:
    using Projector::Projector;

    void project(const Fibre& fibre, Scratch& scratch) const final {
        regress(fibre, scratch);
        for (Index i = 0; fibre.nonnegative && i < size(); ++i) {
            fibre.values[i] = std::max(fibre.values[i], 0.0);
        }
    }

  private:
    virtual void regress(const Fibre& fibre, Scratch& scratch) const = 0;
};

struct Edge {
    Index lower;
    Index upper;
};

using SharedProjector = std::shared_ptr<Projector>;

// Each of these throws std::invalid_argument if its tables do not describe such an order.
SharedProjector chain_projector(Index size, double sign);
SharedProjector unimodal_projector(std::vector<Index> path);
SharedProjector forest_projector(std::vector<Index> children_first, std::vector<Index> parents, double sign);
SharedProjector poset_projector(Index size, const std::vector<Edge>& edges);

// Null unless the poset has few lower sets.
SharedProjector small_poset_projector(Index size, const std::vector<Edge>& edges);

// Make sign * values nondecreasing. It takes 2 * size reals and size + 1 integers.
void pool_chain(double* values, const double* weights, Index size, double sign, double* reals, Index* starts);

void require_permutation(const std::vector<Index>& positions);
void require_edges_within(Index size, const std::vector<Edge>& edges);

// Of a union-find forest, with path halving.
inline Index find_root(Index* roots, Index node) {
    while (roots[node] != node) {
        roots[node] = roots[roots[node]];
        node = roots[node];
    }
    return node;
}

}  // namespace ndtorch
