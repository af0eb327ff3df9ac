#include "base/nnls.hpp"

#include <cmath>
#include <numeric>

namespace ndtorch {
namespace {

constexpr double least_pivot = 50 * double_epsilon;  // as a share of the column's own curvature

}  // namespace

// Extend the factor by one column, unless that depends on the support.
bool ActiveSet::admit(Index column) {
    const Index size = length(support_);
    double* row = &factor_[size * count_];
    for (Index k = 0; k < size; ++k) {
        const double* earlier = &factor_[k * count_];
        const double known = std::inner_product(row, row + k, earlier, 0.0);
        row[k] = (curvature_[column * count_ + support_[k]] - known) / earlier[k];
    }
    const double own = curvature_[column * count_ + column];
    const double pivot = own - std::inner_product(row, row + size, row, 0.0);
    if (!(pivot > least_pivot * own)) {
        return false;
    }
    row[size] = std::sqrt(pivot);
    support_.push_back(column);
    return true;
}

// Drop the zeros of the support, of which the first is at `position`.
void ActiveSet::refactor_from(Index position) {
    const std::vector<Index> later(support_.begin() + position, support_.end());
    support_.resize(position);
    for (const Index column : later) {
        if ((point_[column] <= 0 && !is_signed(column)) || !admit(column)) {
            point_[column] = 0;
        }
    }
}

void ActiveSet::update_derivatives() {
    for (Index r = 0; r < count_; ++r) {
        derivatives_[r] = gradient_[r];
        rounding_[r] = std::abs(gradient_[r]);
    }
    for (Index s = 0; s < count_; ++s) {
        const double change = point_[s] - start_[s];
        for (Index r = 0; change != 0 && r < count_; ++r) {
            const double term = curvature_[s * count_ + r] * change;
            derivatives_[r] += term;
            rounding_[r] += std::abs(term);
        }
    }
}

// To the least point on the support, which shrinks whenever an entry reaches zero on the way.
void ActiveSet::descend() {
    for (bool is_blocked = true; is_blocked;) {
        const Index size = length(support_);
        for (Index k = 0; k < size; ++k) {
            const double* row = &factor_[k * count_];
            step_[k] = (-derivatives_[support_[k]] - std::inner_product(row, row + k, step_.data(), 0.0)) / row[k];
        }
        for (Index k = size - 1; k >= 0; --k) {
            step_[k] /= factor_[k * count_ + k];
            for (Index j = 0; j < k; ++j) {
                step_[j] -= factor_[k * count_ + j] * step_[k];
            }
        }
        double share = 1;
        Index blocking = size;
        for (Index k = 0; k < size; ++k) {
            if (!is_signed(support_[k]) && point_[support_[k]] + share * step_[k] < 0) {
                share = point_[support_[k]] / -step_[k];
                blocking = k;
            }
        }
        for (Index k = 0; k < size; ++k) {
            const double moved = k == blocking ? 0.0 : point_[support_[k]] + share * step_[k];
            point_[support_[k]] = is_signed(support_[k]) ? moved : std::max(moved, 0.0);
        }
        is_blocked = blocking < size;
        if (is_blocked) {
            refactor_from(blocking);
        }
        update_derivatives();
    }
}

// The column along which the objective falls most, if it falls along any by more than rounding. Otherwise -1.
Index ActiveSet::steepest() const {
    Index best = -1;
    double best_gain = 0;
    for (Index r = 0; r < count_; ++r) {
        const double gain = derivatives_[r] * derivatives_[r] / curvature_[r * count_ + r];
        if (is_barred_[r] == 0 && derivatives_[r] < -4 * double_epsilon * rounding_[r] && gain > best_gain) {
            best = r;
            best_gain = gain;
        }
    }
    return best;
}

void ActiveSet::solve(const double* curvature, const double* gradient, Index count, Index signed_count, double* point) {
    curvature_ = curvature;
    gradient_ = gradient;
    point_ = point;
    count_ = count;
    signed_count_ = signed_count;
    start_.assign(point, point + count);
    factor_.resize(count * count);
    for (std::vector<double>* each : {&derivatives_, &rounding_, &step_}) {
        each->resize(count);
    }
    support_.clear();
    for (Index column = 0; column < count; ++column) {
        const bool is_wanted = is_signed(column) || point[column] > 0;
        if (!is_wanted || !admit(column)) {
            point[column] = 0;
        }
    }
    update_derivatives();
    descend();
    for (Index round = 0; round < 10 * count + 10 && signed_count < count; ++round) {
        is_barred_.assign(count, 0);
        for (const Index column : support_) {
            is_barred_[column] = 1;
        }
        Index entering = steepest();
        for (; entering >= 0; entering = steepest()) {
            is_barred_[entering] = 1;
            if (admit(entering)) {
                descend();
                if (point[entering] > 0) {
                    break;
                }
            }
        }
        if (entering < 0) {
            return;
        }
    }
}

}  // namespace ndtorch
