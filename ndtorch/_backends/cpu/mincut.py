"""Isotonic regression on any poset, by recursive minimum cuts (Luss, Rosset and Shahar, arXiv:1102.5496).

Give each node of a group the excess w (y - mean). Excess may flow up an edge without limit, and back down as
far as it came. If all of it can reach a deficit, the group is one block of the solution. Otherwise the nodes
that reach no deficit are those whose solution is at least the mean, and each side is solved on its own.

`table` holds the edges' lower ends, their upper ends, 2n + 1 offsets, and then the far end and the edge of
every arc. Node v's arcs lead up from offsets[2v], and down from offsets[2v + 1]. A group is a range of
`members`, and `group[v]` is where v's range begins.
"""

import numpy as np

from ..._base.types import Array
from .compiler import at, helper

# Rows of the integer scratch, each of n + 1 entries.
MEMBERS, GROUP, DISTANCE, QUEUE, CURSOR, PATH, STARTS, STOPS, ROOT, STALE = range(10)
_GREATEST_SPREAD = 1e300  # a diverged step can bring more, and flows that overflow would never settle
_SEARCHING_PHASES = 200


@helper()
def _saturate(
    start: int, stop: int, offsets: Array, ends: Array, edge: Array, excess: Array, flow: Array, work: Array
) -> int:
    """Route a group's excess. Returns how many nodes can still reach a deficit.

    Those nodes, and no others, are left with a distance below the group's size. Each phase is linear. Its
    wave is push-relabel with exact labels, which alone would terminate; its search lets one large excess
    cross a long run of small deficits, where the wave would fill one per phase.
    """
    members, group, distance = work[MEMBERS], work[GROUP], work[DISTANCE]
    queue, cursor, path = work[QUEUE], work[CURSOR], work[PATH]
    far, phase, reached = stop - start, 0, stop - start
    for slot in range(far):
        queue[slot] = members[at(start + slot)]
    while True:
        live, reached = reached, 0  # a node that cannot reach a deficit never will again
        for slot in range(live):
            node = at(queue[slot])
            short = excess[node] < 0
            distance[node] = 0 if short else far
            queue[at(reached)] = node
            reached += short
        head, surplus = 0, 0.0
        while head < reached:  # distances, by a search backwards from the deficits
            node = at(queue[at(head)])
            head += 1
            surplus = max(surplus, excess[node])
            cursor[node] = first = offsets[node + node]
            down, further = offsets[node + node + at(1)], distance[node] + 1
            for arc in range(first, offsets[node + node + at(2)]):
                other = at(ends[at(arc)])
                found = (arc >= down) | (flow[at(edge[at(arc)])] > 0)
                found &= (distance[other] == far) & (group[other] == start)
                distance[other] += found * (further - far)
                queue[at(reached)] = other
                reached += found
        if surplus == 0:
            return reached

        for slot in range(reached - 1, -1, -1):  # the wave: farthest first, so excess gathers as it travels
            node = at(queue[at(slot)])
            surplus, nearer = excess[node], distance[node] - 1
            if surplus > 0:
                down = offsets[node + node + at(1)]
                for arc in range(offsets[node + node], offsets[node + node + at(2)]):
                    other, link = at(ends[at(arc)]), at(edge[at(arc)])
                    moved = surplus if arc < down else min(surplus, flow[link])
                    moved *= (distance[other] == nearer) & (group[other] == start)
                    flow[link] += moved if arc < down else -moved
                    excess[other] += moved
                    surplus -= moved
                excess[node] = surplus

        phase += 1
        for slot in range(reached if phase < _SEARCHING_PHASES else 0):
            # The search: carry excess depth first through unvisited nodes, and bring back what is left.
            depth, path[0] = 0, queue[slot]
            if excess[at(path[0])] <= 0 or distance[at(path[0])] < 0:
                continue
            while depth >= 0:
                node = at(path[at(depth)])
                distance[node], arc = -1, cursor[node]
                down, last = offsets[node + node + at(1)], offsets[node + node + at(2)]
                if excess[node] <= 0:
                    arc = last
                while arc < last:
                    other = at(ends[at(arc)])
                    usable = (arc < down) | (flow[at(edge[at(arc)])] > 0)
                    if usable & (at(distance[other]) < at(far)) & (group[other] == start):
                        break
                    arc += 1
                if arc < last:
                    cursor[node], upward, other = arc, arc < down, at(ends[at(arc)])
                    depth += 1
                    path[at(depth)] = other
                else:
                    depth -= 1
                    if depth < 0 or excess[node] <= 0:
                        continue
                    other = at(path[at(depth)])
                    arc = cursor[other]
                    upward = arc >= offsets[other + other + at(1)]
                link = at(edge[at(arc)])
                moved = excess[node] if upward else min(excess[node], flow[link])
                flow[link] += moved if upward else -moved
                excess[node] -= moved
                excess[other] += moved


@helper()
def _solve_group(
    start: int, stop: int, values: Array, weights: Array, edges: int, table: Array, reals: Array, work: Array
) -> None:
    """Write the group's own isotonic regression to `reals[:n]`.

    A stack holds the parts to be cut, each with the bounds that earlier cuts proved, so the result is in
    order whatever the rounding. A part inherits its parent's flow, unless that would swamp it.
    """
    size = len(values)
    arcs = 2 * edges + 2 * size + 1
    offsets, ends, edge = table[2 * edges : arcs], table[arcs : arcs + 2 * edges], table[arcs + 2 * edges :]
    fitted, excess, frames, flow = reals[:size], reals[size : 2 * size], reals[2 * size :], reals[6 * size :]
    members, group, distance = work[MEMBERS], work[GROUP], work[DISTANCE]
    work[STARTS, 0], work[STOPS, 0] = start, stop
    frames[0], frames[1], frames[2], frames[3] = -np.inf, np.inf, 0.0, np.inf
    depth = 1
    while depth:
        depth -= 1
        start, stop, frame = work[STARTS, depth], work[STOPS, depth], 4 * depth
        low, high, last_mean, last_spread = frames[frame], frames[frame + 1], frames[frame + 2], frames[frame + 3]
        total = mass = spread = 0.0
        for slot in range(start, stop):
            node = at(members[at(slot)])
            total += weights[node] * values[node]
            mass += weights[node]
        mean = total / mass if stop - start > 1 else values[members[start]]
        for slot in range(start, stop):
            node = at(members[at(slot)])
            spread += weights[node] * abs(values[node] - mean)
        below = 0
        if 0 < spread < _GREATEST_SPREAD:
            afresh = spread < 1e-4 * last_spread
            last_spread = spread if afresh else last_spread
            for slot in range(start, stop):
                node = members[at(slot)]
                if afresh:
                    excess[at(node)] = weights[at(node)] * (values[at(node)] - mean)
                    for arc in range(offsets[at(2 * node)], offsets[at(2 * node + 1)]):
                        flow[at(edge[at(arc)])] = 0.0
                else:
                    excess[at(node)] += weights[at(node)] * (last_mean - mean)
            below = _saturate(start, stop, offsets, ends, edge, excess, flow, work)
        level = min(max(mean, low), high)
        if below == 0 or below == stop - start:
            for slot in range(start, stop):
                fitted[at(members[at(slot)])] = level
            continue
        middle = start
        for slot in range(start, stop):
            node = members[at(slot)]
            lower = distance[at(node)] < stop - start
            members[at(slot)], members[at(middle)] = members[at(middle)], node
            middle += lower
        for slot in range(middle, stop):
            group[at(members[at(slot)])] = middle
        work[STOPS, depth], work[STARTS, depth + 1], work[STOPS, depth + 1] = middle, middle, stop
        frames[frame + 1], frames[frame + 2], frames[frame + 3] = level, mean, last_spread
        frames[frame + 4], frames[frame + 5], frames[frame + 6], frames[frame + 7] = level, high, mean, last_spread
        depth += 2


@helper()
def find_root(root: Array, node: int) -> int:
    while root[at(node)] != node:
        root[at(node)] = root[at(root[at(node)])]
        node = root[at(node)]
    return node


@helper()
def pool_graph(
    values: Array, weights: Array, guess: Array, edges: int, table: Array, reals: Array, work: Array
) -> None:
    """Make `values` nondecreasing along every edge, in place.

    Groups are solved as if no edge joined them. That is a relaxation, so it is the answer if it breaks no
    edge; if it does, the groups at the broken edges merge and are solved again. The first groups come from
    the ties in `guess`. With no guess, or after a few rounds, everything is one group.
    """
    size = len(values)
    fitted, root, stale, members, group = reals[:size], work[ROOT], work[STALE], work[MEMBERS], work[GROUP]
    for node in range(size):
        fitted[node], root[node], stale[node] = values[node], node, 0
    for attempt in range(5):
        broken, tied = False, attempt == 0 and len(guess) > 0
        for link in range(edges):
            lower, upper = table[link], table[at(edges + link)]
            breaks = fitted[at(lower)] > fitted[at(upper)]
            if breaks or (tied and guess[at(lower)] == guess[at(upper)]):
                broken |= breaks
                lower, upper = find_root(root, lower), find_root(root, upper)
                root[at(max(lower, upper))] = min(lower, upper)  # so a root precedes its tree
                stale[at(lower)] = stale[at(upper)] = 1
        if not broken:
            break
        if attempt == 4 or not len(guess):
            for node in range(size):
                root[node], stale[node] = 0, 1

        # Sort the nodes by root. While they are placed, `stale` holds the next free slot of each group.
        counts = work[CURSOR]
        for node in range(size):
            root[node] = root[at(root[node])]
            counts[node] = 0
            counts[at(root[node])] += 1
        slot = 0
        for node in range(size):
            group[node] = -1
            if root[node] == node and stale[node]:
                group[node], stale[node] = slot, slot
                slot += counts[node]
        for node in range(size):
            head = at(root[node])
            group[node] = group[head]
            if group[node] >= 0:
                members[at(stale[head])] = node
                stale[head] += 1
        start = 0
        while start < slot:
            stop = stale[at(members[start])]
            _solve_group(start, stop, values, weights, edges, table, reals, work)
            start = stop
        for node in range(size):
            stale[node] = 0
    for node in range(size):
        values[node] = fitted[node]
