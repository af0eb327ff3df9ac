#include "orders/flow.hpp"

namespace ndtorch {
namespace {

constexpr Index searching_phases = 200;
constexpr Index visited = -1;

// The conditions in the inner loops are combined without branches, which would be mispredicted.
constexpr Index one_if(bool condition) { return static_cast<Index>(condition); }

// Distances, by a search backwards from the deficits among the first `reached` of the queue. A node that cannot reach
// a deficit never will again. Returns whether any that can has an excess.
bool label(const Network& net, Group group, Index& reached) {
    const Index far = group.size();
    const Index live = reached;
    Index count = 0;
    for (Index slot = 0; slot < live; ++slot) {
        const Index node = net.queue[slot];
        const bool is_short = net.excess[node] < 0;
        net.distance[node] = is_short ? 0 : far;
        net.queue[count] = node;
        count += one_if(is_short);
    }
    double surplus = 0;
    for (Index head = 0; head < count; ++head) {
        const Index node = net.queue[head];
        const Index down = net.offsets[2 * node + 1];
        const Index last = net.offsets[2 * node + 2];
        const Index further = net.distance[node] + 1;
        surplus = std::max(surplus, net.excess[node]);
        net.cursor[node] = net.offsets[2 * node];
        for (Index arc = net.offsets[2 * node]; arc < last; ++arc) {
            const Index other = net.ends[arc];
            const Index is_open = one_if(arc >= down) | one_if(net.flow[net.edges[arc]] > 0);
            const Index found = is_open & one_if(net.distance[other] == far) & one_if(net.group[other] == group.start);
            net.distance[other] += found * (further - far);
            net.queue[count] = other;
            count += found;
        }
    }
    reached = count;
    return surplus > 0;
}

// Farthest first, so that excess gathers as it travels.
void push_wave(const Network& net, Group group, Index reached) {
    for (Index slot = reached - 1; slot >= 0; --slot) {
        const Index node = net.queue[slot];
        double surplus = net.excess[node];
        if (surplus <= 0) {
            continue;
        }
        const Index nearer = net.distance[node] - 1;
        const Index down = net.offsets[2 * node + 1];
        for (Index arc = net.offsets[2 * node]; arc < net.offsets[2 * node + 2]; ++arc) {
            const Index other = net.ends[arc];
            double& flow = net.flow[net.edges[arc]];
            const Index is_usable = one_if(net.distance[other] == nearer) & one_if(net.group[other] == group.start);
            const double moved = (arc < down ? surplus : std::min(surplus, flow)) * static_cast<double>(is_usable);
            flow += arc < down ? moved : -moved;
            net.excess[other] += moved;
            surplus -= moved;
        }
        net.excess[node] = surplus;
    }
}

void move_excess(const Network& net, Index from, Index to, Index arc, bool upward) {
    double& flow = net.flow[net.edges[arc]];
    const double moved = upward ? net.excess[from] : std::min(net.excess[from], flow);
    flow += upward ? moved : -moved;
    net.excess[from] -= moved;
    net.excess[to] += moved;
}

// Advance the node's cursor to an arc that can carry its excess to an unvisited node. Returns whether there is one.
bool find_arc(const Network& net, Group group, Index node) {
    const Index down = net.offsets[2 * node + 1];
    for (Index arc = net.cursor[node]; arc < net.offsets[2 * node + 2]; ++arc) {
        const Index other = net.ends[arc];
        const Index is_open = one_if(arc < down) | one_if(net.flow[net.edges[arc]] > 0);
        const Index is_new = one_if(net.distance[other] != visited) & one_if(net.distance[other] < group.size());
        if ((is_open & is_new & one_if(net.group[other] == group.start)) != 0) {
            net.cursor[node] = arc;
            return true;
        }
    }
    return false;
}

// Carry excess depth first through unvisited nodes, and bring back what is left.
void search_from(const Network& net, Group group, Index source) {
    net.path[0] = source;
    for (Index depth = 0; depth >= 0;) {
        const Index node = net.path[depth];
        net.distance[node] = visited;
        if (net.excess[node] > 0 && find_arc(net, group, node)) {
            const Index arc = net.cursor[node];
            net.path[++depth] = net.ends[arc];
            move_excess(net, node, net.ends[arc], arc, arc < net.offsets[2 * node + 1]);
        } else if (--depth >= 0 && net.excess[node] > 0) {
            const Index before = net.path[depth];
            const Index arc = net.cursor[before];
            move_excess(net, node, before, arc, arc >= net.offsets[2 * before + 1]);
        }
    }
}

}  // namespace

Index saturate(const Network& network, Group group) {
    const Network net = network;  // a copy, whose pointers no store can change
    std::copy(net.members + group.start, net.members + group.stop, net.queue);
    Index reached = group.size();
    for (Index phase = 1; label(net, group, reached); ++phase) {
        push_wave(net, group, reached);
        for (Index slot = 0; phase < searching_phases && slot < reached; ++slot) {
            const Index node = net.queue[slot];
            if (net.excess[node] > 0 && net.distance[node] != visited) {
                search_from(net, group, node);
            }
        }
    }
    return reached;
}

}  // namespace ndtorch
