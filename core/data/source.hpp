// The data of one call or one fit, in the layouts that the kernels read, and each thread's view of them.
#pragma once

#include "data/dense.hpp"
#include "data/sparse.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

class Source {
  public:
    Source(const Data& data, const LossName& loss, Index split) : data_(data), loss_(make_loss(loss)), source_(data) {
        if (data.dense) {
            unfolding_.emplace(data.shape, *data.dense, split);
        }
    }

    // The dense cells if there are any, and otherwise the stored ones.
    std::unique_ptr<Operand> cells() {
        return unfolding_ ? std::make_unique<DenseOperand>(*unfolding_, *loss_) : sparse();
    }

    // Null if there are none.
    std::unique_ptr<Operand> gaps() { return unfolding_ && !data_.sparse.empty() ? sparse() : nullptr; }

    bool is_quadratic() const { return loss_->is_quadratic(); }
    bool absent_are_zeros() const { return data_.absent_are_zeros; }

    bool shares_gram() const {
        return loss_->is_quadratic() && (data_.dense ? !data_.dense->weights : data_.absent_are_zeros);
    }

  private:
    std::unique_ptr<Operand> sparse() { return std::make_unique<SparseOperand>(source_, *loss_, length(data_.shape)); }

    const Data& data_;
    std::unique_ptr<Loss> loss_;
    std::optional<Unfolding> unfolding_;
    SparseSource source_;
};

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
