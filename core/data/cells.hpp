// The cells of a tensor as the caller stores them, and what a pass over them can give.
//
// A symmetric rank x rank matrix is packed as its diagonal, and then its lower triangle by rows. At rank 4:
//
//     0
//     4 1
//     5 6 2
//     7 8 9 3
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "base/views.hpp"

namespace ndtorch {

constexpr Index packed_size(Index rank) { return rank * (rank + 1) / 2; }

constexpr Index packed_index(Index rank, Index r, Index s) {
    const Index high = std::max(r, s);
    return r == s ? r : rank + high * (high - 1) / 2 + std::min(r, s);
}

// One of the formulas in data/losses.hpp.
struct LossName {
    std::string formula;
    double parameter;
};

struct DenseCells {
    Reals values;   // (tensors, *shape): one for all restarts, or one for each
    Reals weights;  // optional, and the same for all
    Index tensors;
    double scale;  // what the values are still to be multiplied by
};

// Stored cells, sorted by their index in one mode: the CSR form of that mode's unfolding.
struct Csr {
    const std::int64_t* starts;  // (size + 1,): where each element's cells begin
    const std::int32_t* others;  // (other modes, count): rows of those modes' factors, laid end to end
    Reals values;
    Reals weights;  // optional
    Index count;
};

// With both kinds of cells, the stored ones are the gaps of the dense ones, and their terms are taken away.
struct Data {
    std::vector<Index> shape;
    std::optional<DenseCells> dense;
    std::vector<std::optional<Csr>> sparse;  // per mode, or empty
    bool absent_are_zeros = false;
};

// What a pass over the cells gives for one mode: a first result that is like the factor, and perhaps a second.
enum class Output : std::uint8_t {
    mttkrp,    // of the data
    gradient,  // of the loss
    diagonal,  // the gradient, and the diagonal of each row's Hessian
    hessian,   // the gradient, and each row's packed Hessian
    majorant,  // the numerator and denominator of a multiplicative update
};

constexpr Index second_height(Output output, Index rank) {
    if (output == Output::hessian) {
        return packed_size(rank);
    }
    return output == Output::diagonal || output == Output::majorant ? rank : 0;
}

struct Request {
    Index mode;
    Output output;
    bool in_float32;  // whether float32 will do, and a Hessian from a moment ago
};

}  // namespace ndtorch
