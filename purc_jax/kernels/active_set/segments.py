"""The working set with its chains contracted.

Links of one shape in a row carry one flow, so they act as one *segment* with their costs and scales
summed. The nodes left between segments are *junctions*: typically a fifth of the working nodes.
"""

from typing import NamedTuple

import numpy as np

from ..compile import Int, indices, inline, step
from ..elimination.numbering import Numbering, choose, number_chosen
from .adjacency import Adjacency
from .search import Search, forget_labels
from .working_set import ENTERING, WORKING, WorkingSet, add, empty


class Segments(NamedTuple):
    junctions: Numbering
    rank: np.ndarray  # by node: where a junction goes in the elimination order
    chain: np.ndarray  # the links of each segment in turn
    chain_start: np.ndarray
    tail: np.ndarray
    head: np.ndarray
    table: np.ndarray
    link_scale: np.ndarray  # beside `chain`
    cost: np.ndarray
    scale: np.ndarray
    initial_flow: np.ndarray
    flow: np.ndarray
    potential: np.ndarray  # by junction
    entering: np.ndarray
    live: np.ndarray

    @staticmethod
    def allocate(nodes: int, links: int) -> "Segments":
        return Segments(
            junctions=Numbering.allocate(nodes),
            rank=indices(nodes),
            chain_start=indices(links + 1),
            potential=np.zeros(nodes),
            entering=np.zeros(links, np.bool_),
            live=np.zeros(links, np.bool_),
            **{name: indices(links) for name in ("chain", "tail", "head", "table")},
            **{
                name: np.zeros(links)
                for name in ("link_scale", "cost", "scale", "initial_flow", "flow")
            },
        )


class Terms(NamedTuple):
    """A traveler's perturbation, by the user's links. `table` may have one entry for all."""

    scale: np.ndarray
    table: np.ndarray


class Size(NamedTuple):
    """The extent of the contracted graph, the junctions at the trip's ends, and its volume."""

    junctions: int
    segments: int
    origin: np.int64
    destination: np.int64
    volume: float


@inline
def table_of(terms: Terms, graph: Adjacency, link: Int) -> np.uint32:
    return terms.table[graph.link_id[link] if len(terms.table) > 1 else 0]


@inline
def _is_junction(
    work: WorkingSet, graph: Adjacency, terms: Terms, node: Int, origin: Int, destination: Int
) -> bool:
    branches = (work.links_in[node] != 1) | (work.links_out[node] != 1)
    if len(terms.table) > 1:
        shapes = table_of(terms, graph, work.entry[node]), table_of(terms, graph, work.exit[node])
        branches |= shapes[0] != shapes[1]
    return branches | (node == origin) | (node == destination)


@step
def contract(
    g: Segments,
    work: WorkingSet,
    s: Search,
    graph: Adjacency,
    terms: Terms,
    origin: Int,
    destination: Int,
    volume: float,
    link_by_link: bool,
) -> Size:
    """Make the segments. A ring without a junction is lost, unless `link_by_link`."""
    for link in work.links[: work.size[0]]:
        g.rank[graph.tail[link]], g.rank[graph.head[link]] = graph.tail[link], graph.head[link]
    segments = chained = 0
    for first in work.links[: work.size[0]]:
        if not (
            link_by_link or _is_junction(work, graph, terms, graph.tail[first], origin, destination)
        ):
            continue
        link, latest, total_cost, total_scale = first, np.uint32(0), 0.0, 0.0
        while True:
            g.chain[chained] = link
            g.link_scale[chained] = terms.scale[graph.link_id[link]]
            total_cost += s.cost[link] - s.relief[link]
            total_scale += g.link_scale[chained]
            chained += 1
            if link_by_link or _is_junction(
                work, graph, terms, graph.head[link], origin, destination
            ):
                break
            latest = max(latest, graph.head[link])
            link = work.exit[graph.head[link]]
        tail, head = graph.tail[first], graph.head[link]
        g.tail[segments], g.head[segments] = tail, head
        # A junction takes over its chain's place in the order, so the fill cannot grow.
        heir = tail if g.rank[tail] > g.rank[head] else head
        g.rank[heir] = max(g.rank[heir], latest)
        g.cost[segments], g.scale[segments] = total_cost, total_scale
        g.table[segments] = table_of(terms, graph, first)
        g.initial_flow[segments] = work.flow[first]
        g.entering[segments] = work.state[first] == ENTERING or (
            s.relief[first] > 0.0 and work.flow[first] == 0.0
        )
        segments += 1
        g.chain_start[segments] = chained

    for segment in range(segments):
        g.tail[segment], g.head[segment] = g.rank[g.tail[segment]], g.rank[g.head[segment]]
        choose(g.junctions, g.tail[segment])
        choose(g.junctions, g.head[segment])
    junctions, local = number_chosen(g.junctions), g.junctions.local
    for segment in range(segments):
        g.tail[segment], g.head[segment] = local[g.tail[segment]], local[g.head[segment]]
    ends = np.int64(local[g.rank[origin]]), np.int64(local[g.rank[destination]])
    return Size(junctions, segments, ends[0], ends[1], volume)


@step
def expand(
    g: Segments,
    size: Size,
    work: WorkingSet,
    s: Search,
    graph: Adjacency,
    destination: Int,
) -> None:
    """Make the live segments the working set, and label its nodes with their potentials."""
    empty(work, graph)
    forget_labels(s)
    s.to_go[destination] = 0.0
    s.labelled[0], labelled = destination, 1
    for segment in range(size.segments):
        if not g.live[segment]:
            continue
        flow, first = g.flow[segment], np.int64(g.chain_start[segment])
        to_go = -g.potential[g.head[segment]]
        surplus = -to_go - g.potential[g.tail[segment]] - g.cost[segment]
        for position in range(np.int64(g.chain_start[segment + 1]) - 1, first - 1, -1):
            link = g.chain[position]
            add(work, graph, link, flow, WORKING)
            share = g.link_scale[position] / g.scale[segment]
            to_go += s.cost[link] - s.relief[link] + share * surplus
            tail = graph.tail[link]
            s.labelled[labelled] = tail
            labelled += s.to_go[tail] == np.inf
            s.to_go[tail] = -g.potential[g.tail[segment]] if position == first else to_go
    s.num_labelled[0] = labelled
