// Stored cells. Time and memory follow their number.
#pragma once

#include <mutex>
#include <stdexcept>
#include <tuple>

#include "data/sparse_pass.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

// Shared by all threads. Values are converted to another precision when that is first needed.
class SparseSource {
  public:
    explicit SparseSource(const Data& data) : data_(data), copies_(data.sparse.size()) {}

    // The longest mode leaves the smallest table. It serves, unless its rows are too short to fill the vectors.
    Index best_mode() const {
        constexpr Index long_enough = 32;
        Index best = -1;
        Index best_merit = std::numeric_limits<Index>::min();
        for (Index mode = 0; mode < length(data_.sparse); ++mode) {
            if (const std::optional<Csr>& cells = data_.sparse[mode]) {
                const Index size = data_.shape[mode];
                const Index merit = cells->count >= long_enough * size ? size : -size;
                best = merit > best_merit ? mode : best;
                best_merit = std::max(merit, best_merit);
            }
        }
        return best;
    }

    template <class Real>
    CsrView<Real> sorted_by(Index mode) {
        const std::optional<Csr>& cells = data_.sparse.at(mode);
        if (!cells) {
            throw std::invalid_argument("the cells are not sorted by this mode");
        }
        auto& [values, weights] = std::get<std::array<Copy<Real>, 2>>(copies_[mode]);
        return {cells->starts,
                cells->others,
                values.of(cells->values, cells->count),
                weights.of(cells->weights, cells->count),
                cells->count,
                length(data_.shape) - 1,
                data_.absent_are_zeros};
    }

  private:
    template <class Real>
    class Copy {
      public:
        const Real* of(Reals given, Index count) {
            if (!given || given.is_single == std::is_same_v<Real, float>) {
                return static_cast<const Real*>(given.data);
            }
            std::call_once(is_made_, [&] {
                memory_.resize(count);
                given.read(0, count, memory_.data());
            });
            return memory_.data();
        }

      private:
        std::once_flag is_made_;
        std::vector<Real> memory_;
    };

    const Data& data_;
    std::vector<std::tuple<std::array<Copy<float>, 2>, std::array<Copy<double>, 2>>> copies_;
};

class SparseOperand final : public Operand {
  public:
    SparseOperand(SparseSource& source, const Loss& loss, Index modes)
        : source_(source), loss_(loss), passes_(modes), mttkrps_(modes) {}

    void contract(const Factors& factors, Request request, const View<double>& first,
                  const View<double>& second) override {
        if (request.output != Output::mttkrp) {
            compute(factors, request, first, second);
            return;
        }
        std::vector<Stamp> stamps = stamps_of(factors);
        stamps[request.mode] = 0;
        Mttkrp& last = mttkrps_[request.mode];
        if (last.stamps != stamps || last.in_float32 != request.in_float32) {
            last.values.reshape(first.rows, first.columns);
            compute(factors, request, last.values, second);
            last.stamps = std::move(stamps);
            last.in_float32 = request.in_float32;
        }
        first.copy_from(last.values);
    }

    double sum_loss(const Factors& factors, bool in_float32) override {
        if (measured_ && measured_->in_float32 == has_float32_value(in_float32) &&
            measured_->stamps == stamps_of(factors)) {
            return measured_->loss;
        }
        const Index mode = source_.best_mode();
        if (has_float32_value(in_float32)) {
            return pass<float>(factors, mode).sum_loss(source_.sorted_by<float>(mode), loss_);
        }
        return pass<double>(factors, mode).sum_loss(source_.sorted_by<double>(mode), loss_);
    }

    // The loss at the result costs little while a row's cells are at hand, if this precision will do for it.
    bool update_rows(const Factors& factors, const RowMove& move, Factor& out) override {
        const bool measures = move.is_last && move.in_float32 == has_float32_value(move.in_float32);
        const double loss = move.in_float32 ? update_rows_in<float>(factors, move, measures, out.edit())
                                            : update_rows_in<double>(factors, move, measures, out.edit());
        if (measures) {
            measured_ = {stamps_of(factors), move.in_float32, loss};
            measured_->stamps[move.mode] = out.stamp();
        }
        return true;
    }

    void begin(Index /*id*/) override { measured_.reset(); }

  private:
    struct Mttkrp {
        std::vector<Stamp> stamps;  // of the other modes
        bool in_float32 = false;
        Matrix<double> values;
    };

    struct Measured {
        std::vector<Stamp> stamps;
        bool in_float32;
        double loss;
    };

    void compute(const Factors& factors, Request request, const View<double>& first, const View<double>& second) {
        if (request.in_float32) {
            pass<float>(factors, request.mode)
                .contract(source_.sorted_by<float>(request.mode), loss_, request.output, first, second);
        } else {
            pass<double>(factors, request.mode)
                .contract(source_.sorted_by<double>(request.mode), loss_, request.output, first, second);
        }
    }

    bool has_float32_value(bool in_float32) const { return in_float32 && loss_.has_float32_value(); }

    template <class Real>
    double update_rows_in(const Factors& factors, const RowMove& move, bool measures, const View<double>& out) {
        return pass<Real>(factors, move.mode)
            .update_rows(source_.sorted_by<Real>(move.mode), loss_, move, measures, out);
    }

    template <class Real>
    SparsePass<Real>& pass(const Factors& factors, Index mode) {
        auto& chosen = std::get<SparsePass<Real>>(passes_[mode]);
        chosen.take_factors(factors, mode);
        return chosen;
    }

    SparseSource& source_;
    const Loss& loss_;
    std::vector<std::tuple<SparsePass<float>, SparsePass<double>>> passes_;
    std::vector<Mttkrp> mttkrps_;
    std::optional<Measured> measured_;
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
