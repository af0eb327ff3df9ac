#include "orders/polygon.hpp"

#include <cmath>

#include "orders/corners.hpp"

namespace ndtorch {
namespace {

// A way to leave a face within one segment: a new corner there, and which of the old ones come loose.
struct Opening {
    double gain = 0;
    Index point = -1;
    enum Kind : std::uint8_t { bends, frees_end, frees_start } kind = bends;
};

class PolygonFit {
  public:
    PolygonFit(const Points& points, PolygonShape shape) : points_(points), shape_(shape) {}

    Face best_face() {
        Face face(points_.count);
        for (Index i = 0; i < points_.count; ++i) {
            face[i].point = i;
        }
        drop_all_that_are_wrong(face);
        for (Index round = 0; round < 100 + points_.count; ++round) {
            Face wider = widened(face);
            if (is_same(wider, face)) {
                break;
            }
            Face bold = wider;
            drop_all_that_are_wrong(bold);
            if (!is_nearer(bold, face)) {
                walk(wider);
                if (is_same(wider, face)) {
                    break;
                }
                bold.swap(wider);
            }
            face.swap(bold);
        }
        return face;
    }

    void evaluate(const Face& face, double* out) const {
        out[0] = face[0].value;
        for (Index k = 1; k < length(face); ++k) {
            const double rise = face[k].value - face[k - 1].value;
            for (Index i = face[k - 1].point + 1; i < face[k].point; ++i) {
                out[i] = face[k - 1].value + rise * share(face[k - 1].point, i, face[k].point);
            }
            out[face[k].point] = face[k].value;
        }
    }

    SegmentSums sums_between(Index first, Index last) const {
        SegmentSums sums;
        for (Index i = first + 1; i < last; ++i) {
            sums.add_point(points_.weights[i], points_.moments[i], share(first, i, last));
        }
        return sums;
    }

    // Find each corner's target, by elimination down the corners and substitution back up.
    void solve(Face& face) {
        const Index count = length(face);
        ratios_.resize(count);
        double diagonal = 0;
        double moment = 0;
        for (Index k = 0; k < count; ++k) {
            Corner& corner = face[k];
            const SegmentSums next = k + 1 < count ? face[k + 1].sums : SegmentSums{};
            const double own = points_.weights[corner.point] + corner.sums.far + next.near;
            diagonal += own;
            moment += points_.moments[corner.point] + corner.sums.far_moment + next.near_moment;
            if (k + 1 < count && face[k + 1].is_tied) {
                diagonal += 2 * next.both;
                corner.target = 0;
                ratios_[k] = -1;
                continue;
            }
            const double inverse = corner.is_zero ? 0.0 : 1 / std::max(diagonal, 64 * double_epsilon * own);
            corner.target = moment * inverse;
            ratios_[k] = next.both * inverse;
            diagonal = -next.both * ratios_[k];
            moment = -next.both * corner.target;
        }
        for (Index k = count - 2; k >= 0; --k) {
            face[k].target -= ratios_[k] * face[k + 1].target;
        }
    }

    static void take_targets(Face& face) {
        for (Corner& corner : face) {
            corner.value = corner.target;
        }
    }

  private:
    double share(Index first, Index point, Index last) const {
        return (points_.at[point] - points_.at[first]) / (points_.at[last] - points_.at[first]);
    }

    static bool is_same(const Face& first, const Face& second) {
        return std::equal(first.begin(), first.end(), second.begin(), second.end(),
                          [](const Corner& a, const Corner& b) {
                              return a.point == b.point && a.is_zero == b.is_zero && a.is_tied == b.is_tied;
                          });
    }

    // `fitted_` must hold the values of `face`.
    bool is_nearer(const Face& bold, const Face& face) {
        other_.resize(points_.count);
        evaluate(bold, other_.data());
        double change = 0;
        for (Index i = 0; i < points_.count; ++i) {
            change +=
                (other_[i] - fitted_[i]) * (points_.weights[i] * (other_[i] + fitted_[i]) - 2 * points_.moments[i]);
        }
        return change < 0 && !is_same(bold, face);
    }

    // The constraints. Each has a slack, which must not be negative, in the values or in the targets.
    enum class Limit : std::uint8_t { convexity, rise, floor };

    template <class Function>
    void for_each_limit(const Face& face, Function function) const {
        const Index last = length(face) - 1;
        for (Index k = 1; k < last; ++k) {
            function(Limit::convexity, k);
        }
        const Index flattest = shape_.convexity > 0 ? 1 : last;
        if (shape_.rises && !face[flattest].is_tied) {
            function(Limit::rise, flattest);
        }
        for (Index k = 0; k <= (shape_.rises ? 0 : last) && shape_.nonnegative; k += shape_.convexity > 0 ? 1 : last) {
            if (!face[k].is_zero) {
                function(Limit::floor, k);
            }
        }
    }

    double slack(const Face& face, Limit limit, Index k, double Corner::* level) const {
        if (limit == Limit::floor) {
            return face[k].*level;
        }
        const double rise = face[k].*level - face[k - 1].*level;
        if (limit == Limit::rise) {
            return rise;
        }
        const double along = share(face[k - 1].point, face[k].point, face[k + 1].point);
        const double rounding = 4 * double_epsilon * std::abs(face[k].*level);
        return shape_.convexity * (along * (face[k + 1].*level - face[k - 1].*level) - rise) + rounding;
    }

    static void tighten(Face& face, Limit limit, Index k) {
        face[k].is_dropped |= limit == Limit::convexity;
        face[k].is_tied |= limit == Limit::rise;
        face[k].is_zero |= limit == Limit::floor;
    }

    // Remove the dropped corners. A segment that takes in a flat one is flat, and so is one between two zeros.
    void tidy(Face& face) const {
        Index kept = 0;
        for (Index k = 1, first = 1; k < length(face); ++k) {
            if (face[k].is_dropped) {
                continue;
            }
            Corner merged = face[k];
            merged.sums = first < k ? SegmentSums{} : merged.sums;
            double from = 0;
            for (Index part = first; part <= k && first < k; ++part) {
                const Index point = face[part].point;
                const double to = share(face[kept].point, point, merged.point);
                merged.sums.add(face[part].sums, from, to);
                if (part < k) {
                    merged.sums.add_point(points_.weights[point], points_.moments[point], to);
                }
                merged.is_tied |= face[part].is_tied;
                merged.is_zero |= face[part].is_tied && face[part].is_zero;
                from = to;
            }
            merged.is_tied |= shape_.convexity > 0 && merged.is_zero && face[kept].is_zero;
            if (merged.is_tied) {
                merged.is_zero = face[kept].is_zero = merged.is_zero || face[kept].is_zero;
            }
            face[++kept] = merged;
            first = k + 1;
        }
        face.resize(kept + 1);
        for (Index k = 1; k < kept; ++k) {
            if (face[k].is_tied && face[k + 1].is_tied) {
                face[k].is_dropped = true;
                tidy(face);
                return;
            }
        }
    }

    // To a feasible face, by dropping every wrong corner, and only then mending the worst of the other limits.
    // One wrong corner can topple a long row of others, one by one. So later rounds drop ever more of its neighbours.
    void drop_all_that_are_wrong(Face& face) {
        constexpr Index patient_rounds = 12;
        Index radius = 0;
        for (Index round = 0, is_wrong = 1; is_wrong != 0; ++round) {
            solve(face);
            radius = round < patient_rounds ? 0 : std::min(radius + radius / 2 + 1, length(face));
            Index first_kept = 1;
            double worst = 0;
            std::pair<Limit, Index> which{};
            for_each_limit(face, [&](Limit limit, Index k) {
                const double room = slack(face, limit, k, &Corner::target);
                if (room < 0 && limit == Limit::convexity) {
                    first_kept = std::max(first_kept, k - radius);
                    for (; first_kept <= std::min(k + radius, length(face) - 2); ++first_kept) {
                        face[first_kept].is_dropped = true;
                    }
                } else if (room < worst) {
                    worst = room;
                    which = {limit, k};
                }
            });
            const bool has_dropped = first_kept > 1;
            if (!has_dropped && worst < 0) {
                tighten(face, which.first, which.second);
            }
            is_wrong = static_cast<Index>(has_dropped || worst < 0);
            tidy(face);
        }
        take_targets(face);
    }

    // From the values towards the targets, along the boundary wherever that is in the way.
    void walk(Face& face) {
        for (;;) {
            solve(face);
            double reach = infinity;
            std::pair<Limit, Index> which{};
            for_each_limit(face, [&](Limit limit, Index k) {
                const double then = slack(face, limit, k, &Corner::target);
                const double now = then < 0 ? std::max(slack(face, limit, k, &Corner::value), 0.0) : 0.0;
                if (then < 0 && now / (now - then) < reach) {
                    reach = now / (now - then);
                    which = {limit, k};
                }
            });
            if (reach == infinity) {
                take_targets(face);
                return;
            }
            for (Corner& corner : face) {
                corner.value += reach * (corner.target - corner.value);
            }
            tighten(face, which.first, which.second);
            tidy(face);
        }
    }

    // The objective's slope in each point's value, and in each corner's; and the size of the terms behind the latter.
    void measure_slopes(const Face& face) {
        fitted_.resize(points_.count);
        slopes_.resize(points_.count);
        evaluate(face, fitted_.data());
        corner_slopes_.assign(face.size(), 0.0);
        rounding_.assign(face.size(), 0.0);
        for (Index i = 0, k = 1; i < points_.count; k += static_cast<Index>(i == face[k].point), ++i) {
            const double along = share(face[k - 1].point, i, face[k].point);
            const double size =
                32 * double_epsilon * (points_.weights[i] * std::abs(fitted_[i]) + std::abs(points_.moments[i]));
            slopes_[i] = points_.weights[i] * fitted_[i] - points_.moments[i];
            corner_slopes_[k - 1] += (1 - along) * slopes_[i];
            corner_slopes_[k] += along * slopes_[i];
            rounding_[k - 1] += (1 - along) * size;
            rounding_[k] += along * size;
        }
    }

    // In the segment that ends at corner k. A tent is the move of one point, with the segment's ends held.
    Opening best_opening(const Face& face, Index k) {
        const Index first = face[k - 1].point;
        const Index last = face[k].point;
        tents_.assign(last - first + 1, 0.0);  // each slope, times s (1 - s)
        double before = 0;
        double after = 0;
        for (Index step = 1; step < last - first; ++step) {
            const double near = share(first, first + step, last);
            before += slopes_[first + step] * near;
            tents_[step] += before * (1 - near);
            const double far = share(first, last - step, last);
            tents_[last - first - step] += after * far;
            after += slopes_[last - step] * (1 - far);
        }
        const double noise = rounding_[k - 1] + rounding_[k];
        Opening best;
        const auto consider = [&](double gain, double width, Index point, Opening::Kind kind) {
            if (width > 0 && gain > noise * width && gain > best.gain) {
                best = {gain, point, kind};
            }
        };
        for (Index i = first; i <= last; ++i) {
            const double along = share(first, i, last);
            const double tent = tents_[i - first];
            if (!face[k].is_tied) {
                consider(shape_.convexity * tent, along * (1 - along), i, Opening::bends);
            } else if (shape_.convexity < 0) {  // the end rises, with all from point i on
                consider(-tent - along * corner_slopes_[k], along, i, Opening::frees_start);
            } else {
                consider(tent - (1 - along) * corner_slopes_[k], 1 - along, i, Opening::frees_end);
                consider(shape_.rises ? 0.0 : tent - along * corner_slopes_[k - 1], along, i, Opening::frees_start);
            }
        }
        return best;
    }

    // The same polygon, on a face that has each segment's best opening, and no zero that wants to rise.
    Face widened(const Face& face) {
        measure_slopes(face);
        Face wider{face[0]};
        for (Index k = 1; k < length(face); ++k) {
            const Opening opening = best_opening(face, k);
            Corner end = face[k];
            if (opening.point > face[k - 1].point && opening.point < end.point) {
                Corner& added = wider.emplace_back();
                added.point = opening.point;
                added.value = fitted_[added.point];
                added.is_tied = opening.kind == Opening::frees_end;
                added.is_zero = end.is_tied && end.is_zero && shape_.convexity > 0;
                added.sums = sums_between(face[k - 1].point, added.point);
                end.sums = sums_between(added.point, end.point);
            }
            const bool is_inside = wider.back().point == opening.point && opening.point > face[k - 1].point;
            if (opening.point >= 0 && opening.kind == Opening::frees_end) {
                end.is_tied = end.is_zero = false;
            } else if (opening.point >= 0 && opening.kind == Opening::frees_start) {
                end.is_tied = is_inside;
                (shape_.convexity > 0 ? wider[wider.size() - (is_inside ? 2 : 1)] : end).is_zero = false;
            } else if (end.is_tied && corner_slopes_[k - 1] + corner_slopes_[k] < -rounding_[k - 1] - rounding_[k]) {
                end.is_zero = wider.back().is_zero = false;
            }
            wider.push_back(end);
        }
        free_lone_zeros(face, wider);
        return wider;
    }

    void free_lone_zeros(const Face& face, Face& wider) const {
        for (Index k = 0, same = 0; k < length(face); ++k, ++same) {
            same += static_cast<Index>(wider[same].point != face[k].point);
            const bool is_lone = !face[k].is_tied && (k + 1 == length(face) || !face[k + 1].is_tied);
            wider[same].is_zero &= !is_lone || corner_slopes_[k] >= -rounding_[k];
        }
    }

    Points points_;
    PolygonShape shape_;
    std::vector<double> ratios_;
    std::vector<double> fitted_;
    std::vector<double> other_;
    std::vector<double> slopes_;
    std::vector<double> corner_slopes_;
    std::vector<double> rounding_;
    std::vector<double> tents_;
};

}  // namespace

void fit_polygon(const Points& points, PolygonShape shape, double* out) {
    PolygonFit fit(points, shape);
    fit.evaluate(fit.best_face(), out);
}

void fit_on_face_of_polygon(const Points& points, PolygonShape shape, const double* moments, double* out) {
    Face face = PolygonFit(points, shape).best_face();
    PolygonFit fit({points.at, points.weights, moments, points.count}, shape);
    for (Index k = 1; k < length(face); ++k) {
        face[k].sums = fit.sums_between(face[k - 1].point, face[k].point);
    }
    fit.solve(face);
    PolygonFit::take_targets(face);
    fit.evaluate(face, out);
}

}  // namespace ndtorch
