// Memory that the caller owns.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <limits>

namespace ndtorch {

using Index = std::ptrdiff_t;

constexpr double infinity = std::numeric_limits<double>::infinity();
constexpr double double_epsilon = std::numeric_limits<double>::epsilon();
constexpr double not_a_number = std::numeric_limits<double>::quiet_NaN();

template <class Container>
Index length(const Container& container) {
    return static_cast<Index>(container.size());
}

constexpr Index divide_up(Index count, Index by) { return (count + by - 1) / by; }

// A contiguous array of float32 or float64. One with no data stands for an argument that was left out.
struct Reals {
    void* data = nullptr;
    bool is_single = false;

    explicit operator bool() const { return data != nullptr; }

    template <class Function>
    void visit(Function function) const {
        if (is_single) {
            function(static_cast<float*>(data));
        } else {
            function(static_cast<double*>(data));
        }
    }

    Reals from(Index offset) const {
        Reals rest = *this;
        if (data != nullptr) {
            visit([&](auto* first) { rest.data = first + offset; });
        }
        return rest;
    }

    template <class Real>
    void read(Index offset, Index count, Real* out) const {
        visit([&](auto* first) {
            for (Index i = 0; i < count; ++i) {
                out[i] = static_cast<Real>(first[offset + i]);
            }
        });
    }

    template <class Real>
    void write(Index offset, Index count, const Real* values) const {
        visit([&](auto* first) {
            for (Index i = 0; i < count; ++i) {
                first[offset + i] = static_cast<std::decay_t<decltype(*first)>>(values[i]);
            }
        });
    }
};

}  // namespace ndtorch
