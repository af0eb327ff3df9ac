// Dense cells, by a dimension tree of two branches: the modes of one side share a partial contraction.
//
// An MTTKRP stays valid while the other side's factors do. So does a Gaussian curvature, from which the gradient
// follows. For other losses that is an approximation, which only a request in float32 accepts.
#pragma once

#include "data/dense_pass.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

class DenseOperand final : public Operand {
  public:
    DenseOperand(Unfolding& unfolding, const Loss& loss) : unfolding_(unfolding), loss_(loss) {}

    void begin(Index id) override {
        if (id != id_ || cached_.output != Output::mttkrp) {
            stamps_.clear();
        }
        id_ = id;
    }

    void contract(const Factors& factors, Request request, const View<double>& first,
                  const View<double>& second) override {
        if (request.in_float32) {
            contract_in<float>(factors, request, first, second);
        } else {
            contract_in<double>(factors, request, first, second);
        }
    }

    double sum_loss(const Factors& factors, bool in_float32) override {
        return in_float32 && loss_.has_float32_value() ? sum_loss_in<float>(factors) : sum_loss_in<double>(factors);
    }

  private:
    template <class Real>
    double sum_loss_in(const Factors& factors) {
        constexpr Index wide_enough = 3 * lanes<Real>;
        auto& pass = std::get<DensePass<Real>>(loss_passes_);
        const Side left = unfolding_.side_of(0);
        const bool takes_right = left.other.count() > 0 && left.depth >= std::min(wide_enough, left.cells);
        const Side side = takes_right ? unfolding_.side_of(left.other.first) : left;
        pass.take_columns(product_of(factors, side.is_left, side.own), product_of(factors, !side.is_left, side.other));
        return pass.sum_loss(unfolding_.values<Real>(side, id_), unfolding_.weights<Real>(side), side, loss_);
    }

    const View<double>& product_of(const Factors& factors, bool is_left, Span modes) {
        if (modes.count() == 1) {
            return factors[modes.first].values();
        }
        Matrix<double>& product = products_[is_left ? 0 : 1];
        product.reshape(factors[0].values().rows, modes.cells(unfolding_.shape()));
        khatri_rao(factors, modes, product);
        return product;
    }

    bool is_unchanged(const Factors& factors, Span modes) const {
        for (Index mode = modes.first; mode < modes.stop; ++mode) {
            if (factors[mode].stamp() != stamps_[mode]) {
                return false;
            }
        }
        return true;
    }

    template <class Real>
    void contract_in(const Factors& factors, Request request, const View<double>& first, const View<double>& second) {
        const Side side = unfolding_.side_of(request.mode);
        auto& pass = std::get<DensePass<Real>>(passes_[side.is_left ? 0 : 1]);
        const bool is_similar = !stamps_.empty() && side.own.has(cached_.mode) && cached_.output == request.output &&
                                cached_.in_float32 == request.in_float32 && is_unchanged(factors, side.other);
        const bool is_current = is_similar && (request.output == Output::mttkrp || is_unchanged(factors, side.own));
        const bool may_predict = request.output == Output::hessian && (request.in_float32 || loss_.is_quadratic());
        if (!is_current && is_similar && may_predict) {
            const View<Real>& gradient = pass.gradient_at(product_of(factors, side.is_left, side.own));
            ttv_rows<Real>(factors, side, request, gradient, pass.second, first, second);
            return;
        }
        if (!is_current) {
            const bool needs_model = request.output != Output::mttkrp;
            const View<double> own = needs_model ? product_of(factors, side.is_left, side.own) : View<double>{};
            pass.take_columns(own, product_of(factors, !side.is_left, side.other));
            pass.contract(unfolding_.values<Real>(side, id_), unfolding_.weights<Real>(side), side, loss_,
                          request.output);
            cached_ = request;
            stamps_ = stamps_of(factors);
        }
        ttv_rows<Real>(factors, side, request, pass.first, pass.second, first, second);
    }

    // Contract the side's other modes.
    template <class Real>
    void ttv_rows(const Factors& factors, const Side& side, Request request, const View<Real>& first_partial,
                  const View<Real>& second_partial, const View<double>& first, const View<double>& second) {
        if (side.own.count() == 1) {
            first.copy_from(first_partial);
            second.copy_from(second_partial);
            return;
        }
        const Span earlier{side.own.first, request.mode};
        const Span later{request.mode + 1, side.own.stop};
        const TtvShape shape{earlier.cells(unfolding_.shape()), first.columns, later.cells(unfolding_.shape())};
        const Index rank = first.rows;
        before_.reshape_dirty(rank + 1, shape.before);  // the last row holds a pair
        after_.reshape_dirty(rank + 1, shape.after);
        scratch_.reshape_dirty(1, shape.size * shape.after);
        khatri_rao(factors, earlier, before_.some_rows(0, rank));
        khatri_rao(factors, later, after_.some_rows(0, rank));
        for (Index r = 0; r < rank; ++r) {
            ttv(first_partial[r], shape, before_[r], after_[r], scratch_[0], first[r]);
        }
        for_each_second(request.output, rank, [&](Index slot, Index r, Index s) {
            if (s >= 0) {
                multiply_elements(before_[rank], shape.before, before_[r], before_[s]);
                multiply_elements(after_[rank], shape.after, after_[r], after_[s]);
            }
            const Index row = s >= 0 ? rank : r;
            ttv(second_partial[slot], shape, before_[row], after_[row], scratch_[0], second[slot]);
        });
    }

    Unfolding& unfolding_;
    const Loss& loss_;
    Index id_ = 0;
    std::array<std::tuple<DensePass<float>, DensePass<double>>, 2> passes_;  // for the left side and the right
    std::tuple<DensePass<float>, DensePass<double>> loss_passes_;
    Request cached_{};
    std::vector<Stamp> stamps_;  // of the factors that the last pass saw; empty if it must not be used
    std::array<Matrix<double>, 2> products_;
    Matrix<double> before_;
    Matrix<double> after_;
    Matrix<double> scratch_;
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
