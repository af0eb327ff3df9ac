// Weighted least squares by a convex or concave polygon, which may have a corner at any point.
//
// It is an active-set method, like the support reduction of Groeneboom, Jongbloed and Wellner (2008). A face of the
// cone is a list of corners, and its best polygon solves a tridiagonal system. It departs from the paper so that the
// time stays near linear: every segment may gain a corner at once, and all wrong corners are dropped at once. Only
// where that gains nothing does it walk to the nearest boundary, which always gains.
#pragma once

#include <vector>

#include "base/views.hpp"

namespace ndtorch {

struct PolygonShape {
    double convexity;  // 1 if it is convex, and -1 if it is concave
    bool rises;
    bool nonnegative;
};

struct Points {
    const double* at;       // strictly ascending
    const double* weights;  // positive
    const double* moments;  // each value times its weight
    Index count;            // at least two
};

// The nearest polygon's value at each point goes to `out`.
void fit_polygon(const Points& points, PolygonShape shape, double* out);

// The same, for other `moments`, within the span of the face on which that polygon lies.
void fit_on_face_of_polygon(const Points& points, PolygonShape shape, const double* moments, double* out);

}  // namespace ndtorch
