// The steps of isotonic regression along a chain, which other projections share.
#pragma once

#include "projector.hpp"

namespace ndtorch {

// Block k has a weighted sum, a weight and a first element.
struct Blocks {
    double* sums;
    double* masses;
    Index* starts;
    Index count;
};

// Pool `blocks.count` elements, so that the means of sign * values rise. `starts` needs one more entry than that.
void pool_blocks(const double* values, const double* weights, double sign, Blocks& blocks);

// Give each of the `size` elements the mean of its block.
void write_means(const Blocks& blocks, double sign, Index size, double* values);

// Both steps, which make sign * values nondecreasing.
void pool_chain(const Fibre& fibre, Index size, double sign, Scratch& scratch);

}  // namespace ndtorch
