#pragma once

#include <vector>

#include "orders/projector.hpp"

namespace ndtorch {

// The set that a factor's columns lie in. The first columns may be known, and each of those lies on its ray.
struct Cone {
    Index size;
    SharedProjector projector;  // null if there is no order
    bool is_signed;
    std::vector<double> rays;  // (known columns, size)

    Index known() const { return length(rays) / size; }
    bool is_separable() const { return !projector && rays.empty(); }
};

}  // namespace ndtorch
