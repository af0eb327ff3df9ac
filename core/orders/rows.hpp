// Kernels over batches of rows: the projection, and the blocks that its derivative needs.
#pragma once

#include "orders/projector.hpp"

namespace ndtorch {

// Arrays are (count, size).
struct Rows {
    Reals values;
    Reals weights;  // optional and nonnegative
    Reals out;
    Index count;
    Index size;
    bool nonnegative;
};

// A row that is not finite becomes NaN. With no projector, there is no order.
void project_rows(const Projector* projector, const Rows& rows);

// `Projector::solve_on_face` for each row of `vectors`. The weights must be positive, and are taken as they are.
void solve_on_faces(const Projector& projector, const Rows& rows, Reals vectors);

// For each element of the projected `values`, the first position of its block of ties.
void label_blocks(const std::vector<Edge>& edges, const Rows& rows, std::int64_t* labels);

}  // namespace ndtorch
