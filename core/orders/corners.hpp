// A face of the cone of convex or concave polygons: its corners, and what a least-squares fit needs between them.
#pragma once

#include <vector>

#include "base/views.hpp"

namespace ndtorch {

// Over the points strictly inside a segment, each a share s of the way along it: the normal equations of its two ends.
struct SegmentSums {
    double near = 0;         // of weight (1 - s)^2
    double both = 0;         // of weight (1 - s) s
    double far = 0;          // of weight s^2
    double near_moment = 0;  // of moment (1 - s)
    double far_moment = 0;   // of moment s

    // Add a part that runs from one share to another.
    void add(const SegmentSums& part, double from, double to) {
        const auto form = [&](double a, double b, double c, double d) {
            return part.near * a * c + part.both * (a * d + b * c) + part.far * b * d;
        };
        near += form(1 - from, 1 - to, 1 - from, 1 - to);
        both += form(1 - from, 1 - to, from, to);
        far += form(from, to, from, to);
        near_moment += part.near_moment * (1 - from) + part.far_moment * (1 - to);
        far_moment += part.near_moment * from + part.far_moment * to;
    }

    void add_point(double weight, double moment, double share) {
        near += weight * (1 - share) * (1 - share);
        both += weight * (1 - share) * share;
        far += weight * share * share;
        near_moment += moment * (1 - share);
        far_moment += moment * share;
    }
};

struct Corner {
    Index point = 0;
    double value = 0;   // feasible
    double target = 0;  // the best on the face's span
    bool is_zero = false;
    bool is_tied = false;  // to the corner before it, by a flat segment
    bool is_dropped = false;
    SegmentSums sums{};  // of the segment that ends here
};

using Face = std::vector<Corner>;

}  // namespace ndtorch
