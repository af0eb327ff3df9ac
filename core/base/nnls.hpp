// Nonnegative least squares from the normal equations, by the active-set method of Lawson and Hanson (1974).
#pragma once

#include <vector>

#include "base/views.hpp"

namespace ndtorch {

// Minimises <gradient, d> + d' curvature d / 2 over the changes d that keep a point nonnegative.
//
// It departs from the book in three ways. It starts from the point's own support. It works on the change, so that
// calling it again with a more accurate gradient refines the answer. And it keeps a Cholesky factor of the support's
// curvature, which a column may not enter if it depends on those that are there.
class ActiveSet {
  public:
    // `curvature` is (count, count). The first `signed_count` entries of the point may be negative.
    void solve(const double* curvature, const double* gradient, Index count, Index signed_count, double* point);

  private:
    bool is_signed(Index column) const { return column < signed_count_; }
    bool admit(Index column);
    void refactor_from(Index position);
    void update_derivatives();
    void descend();
    Index steepest() const;

    const double* curvature_ = nullptr;
    const double* gradient_ = nullptr;
    double* point_ = nullptr;
    Index count_ = 0;
    Index signed_count_ = 0;
    std::vector<Index> support_;
    std::vector<char> is_barred_;  // from entering: it is in the support, or was just refused
    std::vector<double> factor_;   // lower triangular, (count, count)
    std::vector<double> start_;
    std::vector<double> derivatives_;
    std::vector<double> rounding_;  // of each derivative
    std::vector<double> step_;
};

}  // namespace ndtorch
