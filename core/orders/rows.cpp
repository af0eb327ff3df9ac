#include "orders/rows.hpp"

#include <cmath>
#include <numeric>

#include "base/threads.hpp"

namespace ndtorch {
namespace {

constexpr Index elements_per_task = 4096;
constexpr double nanoseconds_per_element = 10;

struct Space {
    std::vector<double> values;
    std::vector<double> weights;
    Scratch scratch;
};

template <class Function>
void for_each_row(const Rows& rows, Function function) {
    const Index per_task = divide_up(elements_per_task, rows.size);
    const double nanoseconds = nanoseconds_per_element * static_cast<double>(rows.count * rows.size);
    std::vector<Space> spaces;
    parallel_for(divide_up(rows.count, per_task), nanoseconds, spaces, [&](Index task, Space& space) {
        space.values.resize(rows.size);
        for (Index row = task * per_task; row < std::min(rows.count, (task + 1) * per_task); ++row) {
            rows.values.read(row * rows.size, rows.size, space.values.data());
            function(row * rows.size, space);
        }
    });
}

// To a maximum of one. A zero becomes a weight too small to move the others.
void normalise(std::vector<double>& weights) {
    const double heaviest = *std::max_element(weights.begin(), weights.end());
    for (double& weight : weights) {
        weight = heaviest > 0 ? std::max(1e-100, weight / heaviest) : 1.0;
    }
}

bool are_finite(const std::vector<double>& values) {
    Index others = 0;
    for (const double value : values) {
        others += static_cast<Index>(!(std::abs(value) < infinity));
    }
    return others == 0;
}

}  // namespace

void project_rows(const Projector* projector, const Rows& rows) {
    for_each_row(rows, [&](Index offset, Space& space) {
        space.weights.resize(rows.size, 1.0);
        if (rows.weights) {
            rows.weights.read(offset, rows.size, space.weights.data());
            normalise(space.weights);
        }
        if (!are_finite(space.values)) {
            std::fill(space.values.begin(), space.values.end(), not_a_number);
        } else if (projector != nullptr) {
            projector->project({space.values.data(), space.weights.data(), nullptr, rows.nonnegative}, space.scratch);
        } else if (rows.nonnegative) {
            for (double& value : space.values) {
                value = std::max(value, 0.0);
            }
        }
        rows.out.write(offset, rows.size, space.values.data());  // rounding to float32 keeps the order
    });
}

void solve_on_faces(const Projector& projector, const Rows& rows, Reals vectors) {
    for_each_row(rows, [&](Index offset, Space& space) {
        std::vector<double> vector(rows.size, not_a_number);
        space.weights.resize(rows.size, 1.0);
        if (rows.weights) {
            rows.weights.read(offset, rows.size, space.weights.data());
        }
        if (are_finite(space.values) && are_finite(space.weights)) {
            vectors.read(offset, rows.size, vector.data());
            projector.solve_on_face({space.values.data(), space.weights.data(), nullptr, rows.nonnegative},
                                    vector.data(), space.scratch);
        }
        rows.out.write(offset, rows.size, vector.data());
    });
}

void label_blocks(const std::vector<Edge>& edges, const Rows& rows, std::int64_t* labels) {
    require_edges_within(rows.size, edges);
    for_each_row(rows, [&](Index offset, Space& space) {
        Index* roots = space.scratch.integers(rows.size);
        std::iota(roots, roots + rows.size, 0);
        for (const auto& [lower, upper] : edges) {
            if (space.values[lower] == space.values[upper]) {
                const Index first = find_root(roots, lower);
                const Index second = find_root(roots, upper);
                roots[std::max(first, second)] = std::min(first, second);
            }
        }
        for (Index node = 0; node < rows.size; ++node) {  // the lesser root won, so one ascending pass flattens all
            roots[node] = roots[roots[node]];
            labels[offset + node] = roots[node];
        }
    });
}

}  // namespace ndtorch
