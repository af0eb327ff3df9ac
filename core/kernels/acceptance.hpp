// Judging one restart's trial, and its upkeep: the twin of _solvers/acceptance.py and _solvers/upkeep.py.
#pragma once

#include "block_descent.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

constexpr Index upkeep_period = 5;

// One restart's numbers in a `StateBatch`.
struct Standing {
    double objective;
    double measured;
    double momentum;
    double next_momentum;
    double step;
    Index stalls;
    Index revivals;
    Index doubts;
    Index n_iter;
    bool converged;

    static Standing of(const StateBatch& all, Index i) {
        return {all.objective[i], all.measured[i], all.momentum[i], all.next_momentum[i], all.step[i],
                all.stalls[i],    all.revivals[i], all.doubts[i],   all.n_iter[i],        all.converged[i]};
    }

    void write(const StateBatch& all, Index i) const {
        all.objective[i] = objective;
        all.measured[i] = measured;
        all.momentum[i] = momentum;
        all.next_momentum[i] = next_momentum;
        all.step[i] = step;
        all.stalls[i] = stalls;
        all.revivals[i] = revivals;
        all.doubts[i] = doubts;
        all.n_iter[i] = n_iter;
        all.converged[i] = converged;
    }

    bool has_ended(const Tolerance& tolerance) const {
        return converged || (tolerance.relative > 0 && step < least_step);
    }
};

struct Trial {
    double change;
    double objective;
    Index patience;
    bool is_joint = false;  // then a failure raises its damping, and says nothing about the steps of block descent

    bool is_better() const { return change <= 0 && objective > -infinity; }
};

inline void judge(const Trial& trial, const Tolerance& tolerance, Standing& own) {
    const bool accepted = trial.is_better();
    own.objective = accepted ? trial.objective : own.objective;
    if (tolerance.relative > 0) {
        const double size = std::abs(own.objective);
        const double noise = 4 * tolerance.epsilon * std::sqrt(size * std::max(size, tolerance.magnitude));
        const double allowed = (tolerance.relative * size + tolerance.floor) * effective_step(own.step);
        if (std::abs(trial.change) <= allowed + (accepted ? 0.0 : noise + tolerance.floor)) {
            ++own.stalls;
        } else if (accepted) {
            own.stalls = 0;
        }
        own.converged = own.stalls >= trial.patience;
    }
    const double shorter = own.momentum > 0 || trial.is_joint ? own.step : own.step / 4;
    own.step = std::clamp(accepted ? 2 * own.step : shorter, 1e-13, 1.0);
    own.next_momentum = std::clamp(1 - (accepted ? 0.8 : 2.0) * (1 - own.next_momentum), 0.3, 0.999);
    own.momentum = accepted ? own.next_momentum : 0.0;
    ++own.n_iter;
}

// Measure a running sum from the cells, if rounding may show in it.
inline void audit(Objective& objective, const Factors& factors, const Tolerance& tolerance, Standing& own) {
    constexpr Index audit_period = 40;
    const double noise = 1e4 * tolerance.epsilon * tolerance.epsilon * tolerance.magnitude;
    const bool has_fallen_far =
        own.objective < std::pow(tolerance.epsilon, 0.6) * own.measured && own.measured > 1e-9 * tolerance.magnitude;
    const bool is_near_noise =
        tolerance.relative > 0 && own.n_iter % audit_period == 0 && own.objective * tolerance.relative < noise;
    if (has_fallen_far || is_near_noise) {
        const double exact = objective.value(factors);
        own.converged = tolerance.relative > 0 && own.measured - exact <= tolerance.relative * exact;
        own.objective = own.measured = exact;
    }
}

// What upkeep does to one component: a power of two for each free mode, or new columns if it is dead.
struct Repair {
    bool is_dead = false;
    std::vector<double> scales;  // empty if nothing is to be scaled
};

inline Repair repair_of(const Factors& factors, const std::vector<Index>& free, Index r) {
    constexpr double most_imbalance = 8;
    const auto peak_of = [&](Index mode) {
        const View<double>& factor = factors[mode].values();
        Wide peak(0);
        for (Index i = 0; i < factor.columns; i += lanes<double>) {
            peak = xsimd::max(peak, xsimd::abs(load(factor[r] + i)));
        }
        return xsimd::reduce_max(peak);
    };
    double least = infinity;
    double greatest = 0;
    for (const Index mode : free) {
        least = std::min(least, peak_of(mode));
        greatest = std::max(greatest, peak_of(mode));
    }
    if (least == 0 || greatest <= std::exp2(most_imbalance) * least) {
        return {least == 0, {}};
    }
    std::vector<double> shifts;
    shifts.reserve(free.size());
    for (const Index mode : free) {
        shifts.push_back(std::log2(peak_of(mode)));
    }
    const double mean = std::accumulate(shifts.begin(), shifts.end(), 0.0) / static_cast<double>(free.size());
    std::transform(shifts.begin(), shifts.end(), shifts.begin(), [=](double x) { return std::nearbyint(mean - x); });
    if (std::none_of(shifts.begin(), shifts.end(), [](double shift) { return std::abs(shift) > most_imbalance; })) {
        return {};
    }
    shifts[0] -= std::accumulate(shifts.begin(), shifts.end(), 0.0);
    std::transform(shifts.begin(), shifts.end(), shifts.begin(), [](double shift) { return std::exp2(shift); });
    return {false, shifts};
}

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
