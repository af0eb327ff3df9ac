// From Python's arrays and records to the kernels' views. Every shape and index is checked here, and nowhere else.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include "solvers/interface.hpp"

namespace ndtorch {

namespace nb = nanobind;

using Shape = std::vector<Index>;

enum class Access : std::uint8_t { read, write };

// It keeps what it has read alive. The records are those of ndtorch/_backends/native/records.py.
class Reader {
  public:
    static Shape shape_of(nb::handle array, Index dimensions = -1);
    static Index rows_of(nb::handle array);
    static void require(bool holds, const char* otherwise);

    Reals reals(nb::handle array, const Shape& shape, Access access = Access::read);
    Reals optional_reals(nb::handle array, const Shape& shape, Access access = Access::read);

    template <class Element>
    Element* exactly(nb::handle array, const Shape& shape, Access access = Access::read) {
        const Array& found = hold(array, shape, access);
        require(found.dtype() == nb::dtype<Element>(), "an array has the wrong dtype");
        return static_cast<Element*>(const_cast<void*>(found.data()));
    }

    std::vector<Index> integers(nb::handle array);
    std::vector<double> numbers(nb::handle array, const Shape& shape);
    std::vector<Edge> edges(nb::handle array);
    FactorBatch factors(nb::handle arrays, const Shape& sizes, Access access = Access::read);
    std::vector<Reals> like(nb::handle arrays, const FactorBatch& factors, const Shape& sizes, Access access);
    Rows rows(nb::handle values, nb::handle weights, nb::handle out, bool nonnegative);

    static LossName loss(nb::handle record);
    static Policy policy(nb::handle record);
    Control* controls(nb::handle table, Index restarts);
    Cone cone(nb::handle record);
    Data data(nb::handle record);
    Problem problem(nb::handle record);
    UpdateBatch update(nb::handle record, const Cone& cone);
    StateBatch state(nb::handle record, const Problem& problem);
    LmBatch lm_batch(nb::handle record, const Problem& problem);

  private:
    using Array = nb::ndarray<nb::ro, nb::c_contig, nb::device::cpu>;

    const Array& hold(nb::handle array, const Shape& shape, Access access);
    Csr csr(nb::handle record, const Shape& shape, Index mode);
    Compressed compressed(nb::handle record, const Shape& shape);

    std::vector<Array> held_;
};

}  // namespace ndtorch
