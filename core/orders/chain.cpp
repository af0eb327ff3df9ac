// Isotonic regression along a chain, by pooling adjacent violators (Ayer et al. 1955).
//
// Violators may be pooled in any sequence. The classic stack mispredicts a branch at about every element, so
// branch-free passes first pool every falling run. They go on while they shrink the list by a fifth, which keeps the
// total linear, and the stack finishes.
#include "orders/projector.hpp"

namespace ndtorch {
namespace {

// Block k has a weighted sum, a weight and a first element.
struct Blocks {
    double* sums;
    double* masses;
    Index* starts;
    Index count;
};

void pool_falling_elements(const double* values, const double* weights, double sign, Blocks& blocks) {
    Index top = -1;
    double sum = 0;
    double mass = 0;
    double before = -infinity;
    for (Index i = 0; i < blocks.count; ++i) {
        const double value = sign * values[i];
        const auto falls = static_cast<Index>(value < before);
        blocks.starts[top + 1] = i;  // overwritten unless this element opens a block
        top += 1 - falls;
        sum = sum * static_cast<double>(falls) + value * weights[i];
        mass = mass * static_cast<double>(falls) + weights[i];
        blocks.sums[top] = sum;
        blocks.masses[top] = mass;
        before = value;
    }
    blocks.count = top + 1;
}

void pool_falling_blocks(Blocks& blocks) {
    Index top = 0;
    double last_sum = blocks.sums[0];
    double last_mass = blocks.masses[0];
    double sum = last_sum;
    double mass = last_mass;
    for (Index k = 1; k < blocks.count; ++k) {
        const double this_sum = blocks.sums[k];
        const double this_mass = blocks.masses[k];
        const auto falls = static_cast<Index>(this_sum * last_mass < last_sum * this_mass);
        blocks.starts[top + 1] = blocks.starts[k];
        top += 1 - falls;
        sum = sum * static_cast<double>(falls) + this_sum;
        mass = mass * static_cast<double>(falls) + this_mass;
        blocks.sums[top] = sum;
        blocks.masses[top] = mass;
        last_sum = this_sum;
        last_mass = this_mass;
    }
    blocks.count = top + 1;
}

void pool_on_a_stack(Blocks& blocks) {
    Index top = 0;
    for (Index k = 1; k < blocks.count; ++k) {
        double sum = blocks.sums[k];
        double mass = blocks.masses[k];
        Index start = blocks.starts[k];
        for (; top >= 0 && sum * blocks.masses[top] < blocks.sums[top] * mass; --top) {
            sum += blocks.sums[top];
            mass += blocks.masses[top];
            start = blocks.starts[top];
        }
        ++top;
        blocks.sums[top] = sum;
        blocks.masses[top] = mass;
        blocks.starts[top] = start;
    }
    blocks.count = top + 1;
}

// A running maximum spreads each mean over its block, and removes any disorder left by rounding.
void write_means(const Blocks& blocks, double sign, Index size, double* values) {
    std::fill_n(values, size, -infinity);
    for (Index k = 0; k < blocks.count; ++k) {
        values[blocks.starts[k]] = blocks.sums[k] / blocks.masses[k];
    }
    double level = -infinity;
    for (Index i = 0; i < size; ++i) {
        level = std::max(level, values[i]);
        values[i] = sign * level;
    }
}

class Chain final : public IsotonicProjector {
  public:
    Chain(Index size, double sign) : IsotonicProjector(size), sign_(sign) {}
    double chain_sign() const override { return sign_; }

  private:
    void regress(const Fibre& fibre, Scratch& scratch) const override {
        pool_chain(fibre.values, fibre.weights, size(), sign_, scratch.reals(2 * size()), scratch.integers(size() + 1));
    }

    double sign_;
};

}  // namespace

void pool_chain(double* values, const double* weights, Index size, double sign, double* reals, Index* starts) {
    Blocks blocks{reals, reals + size, starts, size};
    pool_falling_elements(values, weights, sign, blocks);
    if (blocks.count == size) {
        return;
    }
    Index before = size;
    while (5 * blocks.count <= 4 * before && blocks.count > 2) {
        before = blocks.count;
        pool_falling_blocks(blocks);
    }
    if (blocks.count < before) {
        pool_on_a_stack(blocks);
    }
    write_means(blocks, sign, size, values);
}

SharedProjector chain_projector(Index size, double sign) { return std::make_shared<Chain>(size, sign); }

}  // namespace ndtorch
