// The compiled forms of the losses in ndtorch/_losses, which has the reasons for their formulas.
//
// A formula gives `value(x, m)` for float64 vectors of data and model, and `terms(x, m)` for either precision. To add
// one, write it here and list it in `make_loss`.
#pragma once

#include <memory>
#include <stdexcept>

#include "data/cells.hpp"
#include "vectors/elementary.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

// The derivative and curvature in the model, or the numerator and denominator of a multiplicative update.
template <class Real>
struct Terms {
    Vector<Real> first;
    Vector<Real> second;
};

// Derivatives are taken at a model no lower than a tiny share of the datum, or than a tiny value at a zero.
template <class Real>
Vector<Real> above_zero(Vector<Real> x, Vector<Real> m) {
    return at_least(m, if_zero(x, Vector<Real>(1e-10), static_cast<Real>(1e-8) * x));
}

struct Formula {
    double parameter;

    static constexpr bool is_quadratic = false;
    static constexpr bool has_majorant = false;
    static constexpr bool takes_weight = false;       // whether `value` and `terms` take the cell's weight too
    static constexpr bool has_float32_value = false;  // whether `value` takes float32 too, and is worth it
};

struct Gaussian : Formula {
    static constexpr bool is_quadratic = true;
    static constexpr bool has_majorant = true;

    static Wide value(Wide x, Wide m) { return 0.5 * (x - m) * (x - m); }

    template <class Real>
    static Terms<Real> terms(Vector<Real> x, Vector<Real> m) {
        return {m - x, Vector<Real>(1)};
    }

    static Terms<double> majorant(Wide x, Wide m) { return {x, m}; }
};

struct Poisson : Formula {
    static constexpr bool has_majorant = true;
    static constexpr bool has_float32_value = true;

    template <class Real>
    static Vector<Real> value(Vector<Real> x, Vector<Real> m) {
        return xsimd::all(x == Vector<Real>(0)) ? m : relative_entropy(x, m);
    }

    template <class Real>
    static Terms<Real> terms(Vector<Real> x, Vector<Real> m) {
        m = above_zero(x, m);
        const Vector<Real> inverse = Real{1} / m;
        return {(m - x) * inverse, x * inverse * inverse};
    }

    static Terms<double> majorant(Wide x, Wide m) { return {x / above_zero(x, m), Wide(1)}; }
};

// The parameter is beta, and is neither 1 nor 2.
struct BetaDivergence : Formula {
    static constexpr bool has_majorant = true;

    Wide value(Wide x, Wide m) const {
        const double beta = parameter;
        if (beta == 0.5 || beta == 1.5) {  // roots cost a fraction of what powers do
            const Wide root_x = xsimd::sqrt(x);
            const Wide root_m = xsimd::sqrt(m);
            const Wide square = (root_x - root_m) * (root_x - root_m);
            return beta == 1.5 ? square * (root_x * (4.0 / 3) + root_m * (2.0 / 3))
                               : if_zero(square, Wide(0), 2.0 * square / root_m);
        }
        const Wide some_m = if_zero(m, Wide(1), m);
        const Wide log_ratio = log_of_ratio(if_zero(x, Wide(1), x), some_m);
        const Wide gap = x - m;
        if (beta == 0) {
            return if_zero(m, Wide(infinity), at_least(gap / some_m - log_ratio, Wide(0)));
        }
        const double exponent = beta > 0.5 ? beta - 1 : beta;
        const Wide base = power(some_m, exponent);
        const Wide excess = exponential<double, true>(xsimd::min(exponent * log_ratio, Wide(700)));
        const Wide difference = base * excess * (1 / exponent);
        const Wide inside = beta > 0.5 ? (x * difference - base * gap) * (1 / beta)
                                       : (difference - base * xsimd::min(gap / some_m, Wide(1e308))) * (1 / (beta - 1));
        const Wide at_zero_datum = (beta > 0.5 ? base * m : base) * (1 / beta);
        const Wide at_zero_model = beta > 1 ? x * (excess + 1.0) * (1 / (beta * exponent)) : Wide(infinity);
        return if_zero(x, if_zero(m, Wide(0), at_zero_datum), if_zero(m, at_zero_model, at_least(inside, Wide(0))));
    }

    template <class Real>
    Vector<Real> fisher_information(Vector<Real> m, Vector<Real> inverse) const {
        if (parameter == 0) {
            return inverse * inverse;
        }
        if (parameter == 0.5 || parameter == 1.5) {
            return parameter == 1.5 ? xsimd::sqrt(inverse) : xsimd::sqrt(inverse) * inverse;
        }
        return power(m, parameter - 2);
    }

    template <class Real>
    Terms<Real> terms(Vector<Real> x, Vector<Real> m) const {
        m = above_zero(x, m);
        const auto beta = static_cast<Real>(parameter);
        const Vector<Real> inverse = Real{1} / m;
        const Vector<Real> fisher = fisher_information(m, inverse);
        const Vector<Real> least(beta >= 1 && beta <= 2 ? 0 : 1);
        return {fisher * (m - x), fisher * at_least((beta - 1) + (2 - beta) * x * inverse, least)};
    }

    Terms<double> majorant(Wide x, Wide m) const {
        m = above_zero(x, m);
        const Wide fisher = fisher_information(m, 1.0 / m);
        return {fisher * x, fisher * m};
    }
};

// Half the binomial deviance, from the chances of yes and of no. Yes-or-no answers need one logarithm, and not two.
template <class Real>
Vector<Real> binomial_deviance(Vector<Real> x, Vector<Real> yes, Vector<Real> no) {
    const Vector<Real> one(1);
    const bool are_answers = xsimd::all(x * (one - x) == Vector<Real>(0));
    const Vector<Real> first = relative_entropy(are_answers ? one : x, are_answers ? if_zero(x, no, yes) : yes);
    return first + (are_answers ? if_zero(x, yes, no) : relative_entropy(one - x, no));
}

struct BinomialOdds : Formula {
    static constexpr bool has_float32_value = true;

    template <class Real>
    static Vector<Real> value(Vector<Real> x, Vector<Real> m) {
        const Vector<Real> no = Real{1} / (Real{1} + m);
        return binomial_deviance(x, m * no, no);
    }

    template <class Real>
    static Terms<Real> terms(Vector<Real> x, Vector<Real> m) {
        m = above_zero(x, m);
        const Vector<Real> inverse = Real{1} / fma(m, m, m);
        const Vector<Real> derivative = (Real{1} - x) * m - x;
        return {derivative * inverse, at_least((x + m * (x - derivative)) * inverse * inverse, Vector<Real>(0))};
    }
};

struct BinomialLogit : Formula {
    static constexpr bool has_float32_value = true;

    // Of yes and of no.
    template <class Real>
    static Terms<Real> chances(Vector<Real> m) {
        const Vector<Real> odds = exponential(-xsimd::abs(m));
        const Vector<Real> likely = Real{1} / (Real{1} + odds);
        const auto is_yes = m >= Vector<Real>(0);
        return {select(is_yes, likely, odds * likely), select(is_yes, odds * likely, likely)};
    }

    template <class Real>
    static Vector<Real> value(Vector<Real> x, Vector<Real> m) {
        const auto [yes, no] = chances(m);
        return binomial_deviance(x, yes, no) + x * beyond_exponential(m) + (Real{1} - x) * beyond_exponential(-m);
    }

    template <class Real>
    static Terms<Real> terms(Vector<Real> x, Vector<Real> m) {
        const auto [yes, no] = chances(m);
        const Vector<Real> derivative = (Real{1} - x) * yes - x * no;
        return {derivative, xsimd::max(yes * no, Real{0.25} * xsimd::abs(derivative))};
    }
};

struct PoissonLog : Formula {
    static Wide value(Wide x, Wide m) { return relative_entropy(x, exponential(m)) + x * beyond_exponential(m); }

    template <class Real>
    static Terms<Real> terms(Vector<Real> x, Vector<Real> m) {
        const Vector<Real> mean = exponential(m);
        return {mean - x, xsimd::max(mean, Real{0.5} * (x - mean))};
    }
};

// The parameter is the dispersion.
struct NegativeBinomial : Formula {
    Wide value(Wide x, Wide m, Wide exposure = Wide(1)) const {
        const Wide size = (1 / parameter) / exposure;
        const Wide of_sums = fms(x + size, log_of_ratio(x + size, m + size), (x + size) - (m + size));
        return at_least(Poisson::value(x, m) - of_sums, Wide(0));
    }

    template <class Real>
    Terms<Real> terms(Vector<Real> x, Vector<Real> m, Vector<Real> exposure = Vector<Real>(1)) const {
        m = above_zero(x, m);
        const Vector<Real> excess = static_cast<Real>(parameter) * exposure * m;
        const Vector<Real> inverse = Real{1} / fma(excess, m, m);
        return {(m - x) * inverse, at_least(fma(excess, x + x - m, x) * inverse * inverse, Vector<Real>(0))};
    }
};

// Each datum is a count over its weight, which is an exposure.
struct NegativeBinomialRates : NegativeBinomial {
    static constexpr bool takes_weight = true;
};

// The parameter is delta.
struct Huber : Formula {
    Wide value(Wide x, Wide m) const {
        const Wide size = xsimd::abs(x - m);
        const Wide within = xsimd::min(size, Wide(parameter));
        return within * (size - 0.5 * within);
    }

    template <class Real>
    Terms<Real> terms(Vector<Real> x, Vector<Real> m) const {
        const Vector<Real> delta(static_cast<Real>(parameter));
        const Vector<Real> weight = delta / at_least(xsimd::abs(m - x), delta);
        return {weight * (m - x), weight};
    }
};

// Whole vectors of cells. A cell of no weight counts for nothing, even if its term is not finite.
template <class Real>
struct Stretch {
    const Real* values;
    const Real* weights;  // optional
    Real* model;          // terms replace it by the first of them
    Real* second;
    Index count;
};

class Loss {
  public:
    virtual ~Loss() = default;
    virtual bool is_quadratic() const = 0;
    virtual bool has_float32_value() const = 0;
    virtual double sum(const Stretch<float>& cells) const = 0;
    virtual double sum(const Stretch<double>& cells) const = 0;
    virtual void terms(const Stretch<float>& cells, Output output) const = 0;
    virtual void terms(const Stretch<double>& cells, Output output) const = 0;
};

template <class Formula>
class Fused final : public Loss {
  public:
    explicit Fused(double parameter) { formula_.parameter = parameter; }

    bool is_quadratic() const override { return Formula::is_quadratic; }

    bool has_float32_value() const override { return Formula::has_float32_value; }

    double sum(const Stretch<float>& cells) const override {
        if constexpr (Formula::has_float32_value) {
            return total(cells);
        }
        return not_a_number;
    }

    double sum(const Stretch<double>& cells) const override { return total(cells); }

    void terms(const Stretch<float>& cells, Output /*output*/) const override { derivatives(cells); }

    void terms(const Stretch<double>& cells, Output output) const override {
        if (output != Output::majorant) {
            derivatives(cells);
        } else if constexpr (Formula::has_majorant) {
            write(cells, [formula = formula_](Wide x, Wide m, Wide /*weight*/) { return formula.majorant(x, m); });
        } else {
            throw std::invalid_argument("this loss has no multiplicative update");
        }
    }

  private:
    template <class Real>
    static Vector<Real> weighed(Vector<Real> term, Vector<Real> weight) {
        return if_zero(weight, weight, term * weight);
    }

    // Of the vector of cells at `i`, for a formula that takes it. One of no weight gets a stand-in.
    template <class Real>
    static Vector<Real> weight_at(const Stretch<Real>& cells, Index i) {
        const Vector<Real> one(1);
        const bool is_needed = Formula::takes_weight && cells.weights != nullptr;
        return is_needed ? if_zero(load(cells.weights + i), one, load(cells.weights + i)) : one;
    }

    // Short runs are summed in the lanes, so that float32 loses nothing more there.
    template <class Real>
    NDTORCH_FLATTEN double total(Stretch<Real> cells) const {
        constexpr Index run = 16 * lanes<Real>;
        const Formula formula = formula_;
        double sum = 0;
        for (Index first = 0; first < cells.count; first += run) {
            Vector<Real> sums(0);
            for (Index i = first; i < std::min(cells.count, first + run); i += lanes<Real>) {
                Vector<Real> value;
                if constexpr (Formula::takes_weight) {
                    value = formula.value(load(cells.values + i), load(cells.model + i), weight_at(cells, i));
                } else {
                    value = formula.value(load(cells.values + i), load(cells.model + i));
                }
                sums += cells.weights != nullptr ? weighed(value, load(cells.weights + i)) : value;
            }
            sum += xsimd::reduce_add(sums);
        }
        return sum;
    }

    template <class Real>
    void derivatives(const Stretch<Real>& cells) const {
        write(cells, [formula = formula_](Vector<Real> x, Vector<Real> m, [[maybe_unused]] Vector<Real> weight) {
            if constexpr (Formula::takes_weight) {
                return formula.terms(x, m, weight);
            } else {
                return formula.terms(x, m);
            }
        });
    }

    template <class Real, class Function>
    NDTORCH_FLATTEN static void write(Stretch<Real> cells, Function terms_of) {
        for (Index i = 0; i < cells.count; i += lanes<Real>) {
            auto [first, second] = terms_of(load(cells.values + i), load(cells.model + i), weight_at(cells, i));
            if (cells.weights != nullptr) {
                first = weighed(first, load(cells.weights + i));
                second = weighed(second, load(cells.weights + i));
            }
            store(cells.model + i, first);
            store(cells.second + i, second);
        }
    }

    Formula formula_{};
};

template <class Formula>
std::unique_ptr<Loss> fuse(double parameter) {
    return std::make_unique<Fused<Formula>>(parameter);
}

inline std::unique_ptr<Loss> make_loss(const LossName& name) {
    for (const auto& [formula, make] : {
             std::pair{"gaussian", &fuse<Gaussian>},
             std::pair{"poisson", &fuse<Poisson>},
             std::pair{"beta", &fuse<BetaDivergence>},
             std::pair{"odds", &fuse<BinomialOdds>},
             std::pair{"logit", &fuse<BinomialLogit>},
             std::pair{"log", &fuse<PoissonLog>},
             std::pair{"negative-binomial", &fuse<NegativeBinomial>},
             std::pair{"negative-binomial-rates", &fuse<NegativeBinomialRates>},
             std::pair{"huber", &fuse<Huber>},
         }) {
        if (name.formula == formula) {
            return make(name.parameter);
        }
    }
    throw std::invalid_argument("no compiled loss is called " + name.formula);
}

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
