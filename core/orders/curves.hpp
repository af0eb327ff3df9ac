// Projections onto curves: polygons with a corner at any point, and cubic splines.
#pragma once

#include "orders/projector.hpp"

namespace ndtorch {

// The distinct coordinates are its points. They are numbered so that a curve with a trend rises.
struct CurveGrid {
    std::vector<Index> point_of;  // each position of the mode
    Index points;
    bool rises;
};

// The coefficients of a spline are a combination of generators, each (coefficients,).
struct Generators {
    std::vector<double> rows;
    Index signed_count;  // the first so many may have a negative multiple
};

struct SplineBasis {
    static constexpr Index order = 4;

    Index coefficients;
    std::vector<Index> firsts;   // at each point: the first of the basis functions that are not zero there
    std::vector<double> values;  // (points, order): of those functions
};

// Each throws std::invalid_argument if its tables disagree. `convexity` is 1 for convex, -1 for concave, or 0.
SharedProjector polygon_projector(CurveGrid grid, std::vector<double> at, double convexity);
SharedProjector spline_projector(CurveGrid grid, SplineBasis basis, Generators nonnegative, Generators any_sign);

}  // namespace ndtorch
