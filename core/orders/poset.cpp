// Isotonic regression on any poset, by recursive minimum cuts (Luss, Rosset and Shahar, arXiv:1102.5496).
//
// Give each node of a group the excess w (y - mean). If all of it can flow to a deficit, the group is one block of the
// solution. Otherwise the nodes that reach no deficit are those whose solution is at least the mean, and each side is
// solved on its own.
//
// Unlike the paper, this begins with the groups that a guess ties together, solved as if no edge joined them. That is
// a relaxation, so it is the answer if it breaks no edge. If it does, the groups at the broken edges merge.
#include <cmath>
#include <numeric>
#include <stdexcept>
#include <utility>

#include "orders/flow.hpp"

namespace ndtorch {
namespace {

constexpr double greatest_spread = 1e300;  // a diverged step can bring more, and flows that overflow never settle
constexpr int attempts_with_a_guess = 4;

// A part still to be cut. The bounds are what earlier cuts proved, so the result is in order whatever the rounding.
struct Part {
    Group group;
    double low;
    double high;
    double flow_mean;    // the mean for which the present flow was routed
    double flow_spread;  // and the spread at which it began
};

struct Workspace {
    Network network;
    double* fitted;
    Index* roots;
    Index* stale;  // whether a root's group must be solved again; while nodes are placed, its next free slot
    std::vector<Part> parts;
};

// Returns how many of the part's nodes lie below its mean. It keeps its parent's flow, unless that would swamp it.
Index cut(const Fibre& fibre, const Network& net, double mean, Part& part) {
    double spread = 0;
    for (Index slot = part.group.start; slot < part.group.stop; ++slot) {
        spread += fibre.weights[net.members[slot]] * std::abs(fibre.values[net.members[slot]] - mean);
    }
    if (spread <= 0 || !(spread < greatest_spread)) {
        return 0;
    }
    const bool afresh = spread < 1e-4 * part.flow_spread;
    part.flow_spread = afresh ? spread : part.flow_spread;
    for (Index slot = part.group.start; slot < part.group.stop; ++slot) {
        const Index node = net.members[slot];
        if (!afresh) {
            net.excess[node] += fibre.weights[node] * (part.flow_mean - mean);
            continue;
        }
        net.excess[node] = fibre.weights[node] * (fibre.values[node] - mean);
        for (Index arc = net.offsets[2 * node]; arc < net.offsets[2 * node + 1]; ++arc) {
            net.flow[net.edges[arc]] = 0;
        }
    }
    return saturate(net, part.group);
}

double mean_of(const Fibre& fibre, const Index* members, Group group) {
    double sum = 0;
    double mass = 0;
    for (Index slot = group.start; slot < group.stop; ++slot) {
        sum += fibre.weights[members[slot]] * fibre.values[members[slot]];
        mass += fibre.weights[members[slot]];
    }
    return group.size() > 1 ? sum / mass : fibre.values[members[group.start]];
}

void solve_group(const Fibre& fibre, Group whole, Workspace& work) {
    const Network& net = work.network;
    work.parts.push_back({whole, -infinity, infinity, 0, infinity});
    while (!work.parts.empty()) {
        Part part = work.parts.back();
        work.parts.pop_back();
        const auto [start, stop] = part.group;
        const double mean = mean_of(fibre, net.members, part.group);
        const double level = std::min(std::max(mean, part.low), part.high);
        const Index below = cut(fibre, net, mean, part);
        if (below == 0 || below == stop - start) {
            std::for_each(net.members + start, net.members + stop, [&](Index node) { work.fitted[node] = level; });
            continue;
        }
        Index middle = start;
        for (Index slot = start; slot < stop; ++slot) {
            const bool is_lower = net.distance[net.members[slot]] < stop - start;
            std::swap(net.members[slot], net.members[middle]);
            middle += static_cast<Index>(is_lower);
        }
        std::for_each(net.members + middle, net.members + stop, [&](Index node) { net.group[node] = middle; });
        work.parts.push_back({{start, middle}, part.low, level, mean, part.flow_spread});
        work.parts.push_back({{middle, stop}, level, part.high, mean, part.flow_spread});
    }
}

class Poset final : public IsotonicProjector {
  public:
    Poset(Index size, const std::vector<Edge>& edges) : IsotonicProjector(size), edges_(edges) {
        arcs_.offsets.assign(2 * size + 1, 0);
        for (const Edge& edge : edges) {
            ++arcs_.offsets[2 * edge.lower + 1];
            ++arcs_.offsets[2 * edge.upper + 2];
        }
        std::partial_sum(arcs_.offsets.begin(), arcs_.offsets.end(), arcs_.offsets.begin());
        std::vector<Index> next = arcs_.offsets;
        arcs_.ends.resize(2 * edges.size());
        arcs_.edges.resize(2 * edges.size());
        for (Index edge = 0; edge < length(edges); ++edge) {
            const Index up = next[2 * edges[edge].lower]++;
            const Index down = next[2 * edges[edge].upper + 1]++;
            arcs_.ends[up] = edges[edge].upper;
            arcs_.ends[down] = edges[edge].lower;
            arcs_.edges[up] = arcs_.edges[down] = edge;
        }
    }

  private:
    void regress(const Fibre& fibre, Scratch& scratch) const override {
        Workspace work = lay_out(scratch);
        std::copy_n(fibre.values, size(), work.fitted);
        std::iota(work.roots, work.roots + size(), 0);
        for (int attempt = 0; merge_groups(attempt == 0 ? fibre.guess : nullptr, work); ++attempt) {
            const bool is_last = attempt == attempts_with_a_guess || fibre.guess == nullptr;
            if (is_last) {
                std::fill_n(work.roots, size(), 0);
                work.stale[0] = 1;
            }
            const Index placed = place_stale_groups(work);
            for (Index start = 0; start < placed;) {
                const Index stop = work.stale[work.network.members[start]];
                solve_group(fibre, {start, stop}, work);
                start = stop;
            }
            if (is_last) {
                break;
            }
        }
        std::copy_n(work.fitted, size(), fibre.values);
    }

    Workspace lay_out(Scratch& scratch) const {
        double* reals = scratch.reals(2 * size() + length(edges_));
        Index* integers = scratch.integers(8 * (size() + 1));
        const auto take = [&] { return std::exchange(integers, integers + size() + 1); };
        Workspace work{};
        work.fitted = reals;
        work.network.excess = reals + size();
        work.network.flow = reals + 2 * size();
        work.network.offsets = arcs_.offsets.data();
        work.network.ends = arcs_.ends.data();
        work.network.edges = arcs_.edges.data();
        Network& net = work.network;
        for (Index** row : {&net.members, &net.group, &net.distance, &net.queue, &net.cursor, &net.path}) {
            *row = take();
        }
        work.roots = take();
        work.stale = take();
        return work;
    }

    // Along the edges that are broken, or tied in `guess`. Returns whether any was broken.
    bool merge_groups(const double* guess, Workspace& work) const {
        std::fill_n(work.stale, size(), 0);
        bool any_broken = false;
        for (const auto& [lower, upper] : edges_) {
            const bool is_broken = work.fitted[lower] > work.fitted[upper];
            if (is_broken || (guess != nullptr && guess[lower] == guess[upper])) {
                any_broken |= is_broken;
                const Index first = find_root(work.roots, lower);
                const Index second = find_root(work.roots, upper);
                work.roots[std::max(first, second)] = std::min(first, second);  // so a root precedes its tree
                work.stale[first] = work.stale[second] = 1;
            }
        }
        return any_broken;
    }

    // Sort their nodes by root, and return how many there are.
    Index place_stale_groups(Workspace& work) const {
        const Network& net = work.network;
        Index* counts = net.cursor;
        for (Index node = 0; node < size(); ++node) {
            work.roots[node] = work.roots[work.roots[node]];
            counts[node] = 0;
            ++counts[work.roots[node]];
        }
        Index placed = 0;
        for (Index node = 0; node < size(); ++node) {
            net.group[node] = -1;
            if (work.roots[node] == node && work.stale[node] != 0) {
                net.group[node] = work.stale[node] = placed;
                placed += counts[node];
            }
        }
        for (Index node = 0; node < size(); ++node) {
            net.group[node] = net.group[work.roots[node]];
            if (net.group[node] >= 0) {
                net.members[work.stale[work.roots[node]]++] = node;
            }
        }
        return placed;
    }

    std::vector<Edge> edges_;
    Arcs arcs_;
};

}  // namespace

void require_permutation(const std::vector<Index>& positions) {
    std::vector<bool> is_taken(positions.size());
    for (const Index position : positions) {
        if (position < 0 || position >= length(positions) || is_taken[position]) {
            throw std::invalid_argument("expected a permutation");
        }
        is_taken[position] = true;
    }
}

void require_edges_within(Index size, const std::vector<Edge>& edges) {
    for (const auto& [lower, upper] : edges) {
        if (std::min(lower, upper) < 0 || std::max(lower, upper) >= size) {
            throw std::invalid_argument("an edge ends outside the order");
        }
    }
}

SharedProjector poset_projector(Index size, const std::vector<Edge>& edges) {
    require_edges_within(size, edges);
    const SharedProjector small = small_poset_projector(size, edges);
    return small ? small : std::make_shared<Poset>(size, edges);
}

}  // namespace ndtorch
