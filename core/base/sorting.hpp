// A stable counting sort. It writes to one place per key in turn, where a gather would read all over memory.
#pragma once

#include <numeric>
#include <stdexcept>
#include <vector>

#include "base/views.hpp"

namespace ndtorch {

struct Keys {
    const std::int32_t* values;
    Index count;
    Index size;  // they lie below it

    Index at(Index i) const {
        if (values[i] < 0 || values[i] >= size) {
            throw std::invalid_argument("a cell's index lies outside the tensor");
        }
        return values[i];
    }
};

// `starts` has size + 1 entries, and gets where each key's elements begin. Returns whether the keys are in order.
inline bool count_keys(const Keys& keys, std::int64_t* starts) {
    std::fill_n(starts, keys.size + 1, 0);
    for (Index i = 0; i < keys.count;) {
        const Index first = i;
        const Index key = keys.at(i);
        while (i < keys.count && keys.values[i] == key) {
            ++i;
        }
        starts[key + 1] += i - first;
    }
    std::partial_sum(starts, starts + keys.size + 1, starts);
    return std::is_sorted(keys.values, keys.values + keys.count);
}

template <class Element>
void sort_by_key(const Keys& keys, const Element* elements, const std::int64_t* starts, Element* out) {
    std::vector<std::int64_t> places(starts, starts + keys.size);
    for (Index i = 0; i < keys.count; ++i) {
        const std::int64_t place = places[keys.at(i)]++;
        if (place < 0 || place >= keys.count) {
            throw std::invalid_argument("the starts are not those of these keys");
        }
        out[place] = elements[i];
    }
}

}  // namespace ndtorch
