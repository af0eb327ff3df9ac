// The data of one call or one fit, in the layouts that the kernels read, and each thread's view of them.
#pragma once

#include "dense.hpp"
#include "listed.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

class Source {
  public:
    Source(const Data& data, const LossName& loss, Index split) : data_(data), loss_(make_loss(loss)), listings_(data) {
        if (data.dense) {
            unfolding_.emplace(data.shape, *data.dense, split);
        }
    }

    // The dense cells if there are any, and otherwise the listed ones.
    std::unique_ptr<Operand> cells() {
        return unfolding_ ? std::make_unique<DenseOperand>(*unfolding_, *loss_) : listed();
    }

    // Null if there are none.
    std::unique_ptr<Operand> gaps() { return unfolding_ && !data_.listed.empty() ? listed() : nullptr; }

    bool is_quadratic() const { return loss_->is_quadratic(); }
    bool has_rough_value() const { return loss_->has_rough_value(); }
    bool absent_are_zeros() const { return data_.absent_are_zeros; }

    bool shares_gram() const {
        return loss_->is_quadratic() && (data_.dense ? !data_.dense->weights : data_.absent_are_zeros);
    }

  private:
    std::unique_ptr<Operand> listed() {
        return std::make_unique<ListedOperand>(listings_, *loss_, length(data_.shape));
    }

    const Data& data_;
    std::unique_ptr<Loss> loss_;
    std::optional<Unfolding> unfolding_;
    Listings listings_;
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
