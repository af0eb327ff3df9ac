#include "orders/curves.hpp"

#include <array>
#include <cmath>
#include <numeric>
#include <stdexcept>

#include "base/nnls.hpp"
#include "orders/polygon.hpp"

namespace ndtorch {
namespace {

void require(bool holds, const char* otherwise) {
    if (!holds) {
        throw std::invalid_argument(otherwise);
    }
}

bool are_within(const std::vector<Index>& indices, Index stop) {
    return std::all_of(indices.begin(), indices.end(), [=](Index i) { return i >= 0 && i < stop; });
}

// Positions that share a point are pooled there. Values are scaled by a power of two, so that no square overflows.
class CurveProjector : public Projector {
  public:
    explicit CurveProjector(CurveGrid grid) : Projector(length(grid.point_of)), grid_(std::move(grid)) {
        require(size() > 0 && grid_.points <= size() && are_within(grid_.point_of, grid_.points),
                "a position has no point");
    }

    void project(const Fibre& fibre, Scratch& scratch) const final {
        const Pooled data = pooled(fibre, scratch);
        fit(data, nullptr);
        double floor = fibre.nonnegative ? 0.0 : -infinity;
        for (Index j = 0; j < grid_.points; ++j) {  // so that not even rounding breaks the trend
            data.out[j] = std::max(data.out[j], floor);
            floor = grid_.rises ? data.out[j] : floor;
        }
        for (Index i = 0; i < size(); ++i) {
            fibre.values[i] = data.out[grid_.point_of[i]] * data.unit;
        }
    }

    void solve_on_face(const Fibre& fibre, double* vector, Scratch& scratch) const final {
        const Pooled data = pooled(fibre, scratch);
        std::vector<double> moments(grid_.points);
        for (Index i = 0; i < size(); ++i) {
            moments[grid_.point_of[i]] += vector[i];
        }
        fit(data, moments.data());
        for (Index i = 0; i < size(); ++i) {
            vector[i] = data.out[grid_.point_of[i]];
        }
    }

  protected:
    struct Pooled {
        double* weights;
        double* moments;
        double* out;
        double unit;
        bool nonnegative;
    };

    const CurveGrid& grid() const { return grid_; }

  private:
    // With `other_moments`, fit those within the span of the face on which the data's own fit lies.
    virtual void fit(const Pooled& data, const double* other_moments) const = 0;

    Pooled pooled(const Fibre& fibre, Scratch& scratch) const {
        double* memory = scratch.reals(3 * grid_.points);
        std::fill_n(memory, 2 * grid_.points, 0.0);
        double greatest = 0;
        for (Index i = 0; i < size(); ++i) {
            greatest = std::max(greatest, std::abs(fibre.values[i]));
        }
        const double unit =
            greatest > 1e100 || (greatest > 0 && greatest < 1e-100) ? std::ldexp(1.0, std::ilogb(greatest)) : 1.0;
        const Pooled data{memory, memory + grid_.points, memory + 2 * grid_.points, unit, fibre.nonnegative};
        for (Index i = 0; i < size(); ++i) {
            data.weights[grid_.point_of[i]] += fibre.weights[i];
            data.moments[grid_.point_of[i]] += fibre.weights[i] * (fibre.values[i] / unit);
        }
        return data;
    }

    CurveGrid grid_;
};

class PolygonProjector final : public CurveProjector {
  public:
    PolygonProjector(CurveGrid grid, std::vector<double> at, double convexity)
        : CurveProjector(std::move(grid)), at_(std::move(at)), convexity_(convexity) {
        const bool ascends =
            std::adjacent_find(at_.begin(), at_.end(), [](double a, double b) { return !(a < b); }) == at_.end();
        require(length(at_) == this->grid().points && ascends, "the coordinates must ascend, one to a point");
    }

  private:
    void fit(const Pooled& data, const double* other_moments) const override {
        const Points points{at_.data(), data.weights, data.moments, length(at_)};
        const PolygonShape shape{convexity_, grid().rises, data.nonnegative};
        if (convexity_ == 0 || points.count < 3) {
            fit_steps(data, other_moments);
        } else if (other_moments == nullptr) {
            fit_polygon(points, shape, data.out);
        } else {
            fit_on_face_of_polygon(points, shape, other_moments, data.out);
        }
    }

    // With no curvature to keep, it is a chain, or has no order.
    void fit_steps(const Pooled& data, const double* other_moments) const {
        const Index count = length(at_);
        std::transform(data.moments, data.moments + count, data.weights, data.out, std::divides<>());
        if (grid().rises) {
            Scratch scratch;
            pool_chain(data.out, data.weights, count, 1, scratch.reals(2 * count), scratch.integers(count + 1));
        }
        for (Index first = 0, stop = 1; first < count && other_moments != nullptr; first = stop++) {
            while (grid().rises && stop < count && data.out[stop] == data.out[first]) {
                ++stop;
            }
            const double mean = std::accumulate(other_moments + first, other_moments + stop, 0.0) /
                                std::accumulate(data.weights + first, data.weights + stop, 0.0);
            std::fill(data.out + first, data.out + stop, data.nonnegative && data.out[first] <= 0 ? 0.0 : mean);
        }
    }

    std::vector<double> at_;
    double convexity_;
};

// Nonnegative least squares in the multiples of the generators. Only the normal equations take a pass over the points.
class SplineProjector final : public CurveProjector {
  public:
    SplineProjector(CurveGrid grid, SplineBasis basis, Generators nonnegative, Generators any_sign)
        : CurveProjector(std::move(grid)),
          basis_(std::move(basis)),
          generators_{std::move(any_sign), std::move(nonnegative)} {
        const Index points = this->grid().points;
        require(length(basis_.firsts) == points && length(basis_.values) == order * points &&
                    are_within(basis_.firsts, basis_.coefficients - order + 1),
                "the basis does not suit the points");
        for (const Generators& each : generators_) {
            require(length(each.rows) % basis_.coefficients == 0, "the generators do not suit the basis");
        }
    }

  private:
    static constexpr Index order = SplineBasis::order;
    // Where weights vanish, generators differ by a slope alone. This share of the diagonal lets the solver follow it.
    static constexpr double ridge = 1e-13;

    struct Space {
        ActiveSet solver;
        std::vector<double> band;  // (coefficients, order): the basis functions' Gram matrix, from its diagonal on
        std::vector<double> gram;
        std::vector<double> coefficients;
        std::vector<double> slopes;
        std::vector<double> multiples;
    };

    void fit(const Pooled& data, const double* other_moments) const override {
        thread_local Space space;
        const Generators& all = generators_[data.nonnegative ? 1 : 0];
        solve(all, data, data.moments, space);
        if (other_moments == nullptr) {
            return;
        }
        Generators face{{}, length(space.multiples)};
        for (Index k = 0; k < length(space.multiples); ++k) {
            if (k < all.signed_count || space.multiples[k] > 0) {
                face.rows.insert(face.rows.end(), row_of(all, k), row_of(all, k + 1));
            }
        }
        solve(face, data, other_moments, space);
    }

    const double* row_of(const Generators& generators, Index k) const {
        return generators.rows.data() + k * basis_.coefficients;
    }

    // The second pass starts from the first one's residuals, and removes its rounding and its ridge.
    void solve(const Generators& generators, const Pooled& data, const double* moments, Space& space) const {
        const Index count = length(generators.rows) / basis_.coefficients;
        std::vector<double>& sums = space.coefficients;
        make_gram(generators, data.weights, space);
        space.multiples.assign(count, 0.0);
        space.slopes.resize(count);
        std::fill_n(data.out, grid().points, 0.0);
        for (Index pass = 0; pass < 2; ++pass) {
            sums.assign(basis_.coefficients, 0.0);
            for (Index j = 0; j < grid().points; ++j) {
                const double slope = data.weights[j] * data.out[j] - moments[j];
                for (Index a = 0; a < order; ++a) {
                    sums[basis_.firsts[j] + a] += slope * basis_.values[order * j + a];
                }
            }
            for (Index k = 0; k < count; ++k) {
                space.slopes[k] = std::inner_product(sums.begin(), sums.end(), row_of(generators, k), 0.0);
            }
            space.solver.solve(space.gram.data(), space.slopes.data(), count, generators.signed_count,
                               space.multiples.data());
            evaluate(generators, space, data.out);
        }
    }

    void make_gram(const Generators& generators, const double* weights, Space& space) const {
        const Index size = basis_.coefficients;
        const Index count = length(generators.rows) / size;
        space.band.assign(size * order, 0.0);
        for (Index j = 0; j < grid().points; ++j) {
            const double* values = &basis_.values[order * j];
            for (Index a = 0; a < order; ++a) {
                for (Index b = a; b < order; ++b) {
                    space.band[(basis_.firsts[j] + a) * order + b - a] += weights[j] * values[a] * values[b];
                }
            }
        }
        space.gram.resize(count * count);
        std::vector<double>& product = space.coefficients;
        for (Index k = 0; k < count; ++k) {
            const double* row = row_of(generators, k);
            product.assign(size, 0.0);
            for (Index a = 0; a < size; ++a) {
                product[a] += space.band[a * order] * row[a];
                for (Index b = a + 1; b < std::min(size, a + order); ++b) {
                    product[a] += space.band[a * order + b - a] * row[b];
                    product[b] += space.band[a * order + b - a] * row[a];
                }
            }
            for (Index l = 0; l <= k; ++l) {
                const double entry = std::inner_product(product.begin(), product.end(), row_of(generators, l), 0.0);
                space.gram[k * count + l] = space.gram[l * count + k] = l == k ? (1 + ridge) * entry : entry;
            }
        }
    }

    void evaluate(const Generators& generators, Space& space, double* out) const {
        space.coefficients.assign(basis_.coefficients, 0.0);
        for (Index k = 0; k < length(space.multiples); ++k) {
            const double* row = row_of(generators, k);
            for (Index a = 0; a < basis_.coefficients; ++a) {
                space.coefficients[a] += space.multiples[k] * row[a];
            }
        }
        for (Index j = 0; j < grid().points; ++j) {
            const double* values = &basis_.values[order * j];
            out[j] = std::inner_product(values, values + order, &space.coefficients[basis_.firsts[j]], 0.0);
        }
    }

    SplineBasis basis_;
    std::array<Generators, 2> generators_;  // for any sign, and for nonnegative curves
};

}  // namespace

SharedProjector polygon_projector(CurveGrid grid, std::vector<double> at, double convexity) {
    return std::make_shared<PolygonProjector>(std::move(grid), std::move(at), convexity);
}

SharedProjector spline_projector(CurveGrid grid, SplineBasis basis, Generators nonnegative, Generators any_sign) {
    return std::make_shared<SplineProjector>(std::move(grid), std::move(basis), std::move(nonnegative),
                                             std::move(any_sign));
}

}  // namespace ndtorch
