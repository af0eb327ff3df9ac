// The maximum flow behind one cut of a poset.
//
// Each node of a group has an excess. It may flow up an edge without limit, and back down as far as it came. Every
// phase is linear. Its wave is push-relabel with exact labels, which alone would terminate. Its search lets one large
// excess cross a long run of small deficits, where the wave would fill one per phase.
#pragma once

#include "orders/projector.hpp"

namespace ndtorch {

// Node v's arcs lead up from offsets[2v], and down from offsets[2v + 1].
struct Arcs {
    std::vector<Index> offsets;
    std::vector<Index> ends;
    std::vector<Index> edges;
};

// A range of `members`. `group[v]` is where the range of v begins.
struct Group {
    Index start;
    Index stop;
    Index size() const { return stop - start; }
};

struct Network {
    const Index* offsets;
    const Index* ends;
    const Index* edges;
    double* flow;  // per edge; the others are per node
    double* excess;
    Index* members;
    Index* group;
    Index* distance;
    Index* queue;  // with room for one more
    Index* cursor;
    Index* path;
};

// Routes a group's excess, and returns how many nodes can still reach a deficit. Those nodes, and no others, are left
// with a distance below the group's size.
Index saturate(const Network& network, Group group);

}  // namespace ndtorch
