"""The two shortest-path searches of the active-set method: lower bounds, and pricing."""

from typing import NamedTuple

import numpy as np

from ..compile import Int, indices, inline, step
from ..prefetch import prefetch
from .adjacency import Adjacency
from .buckets import BUCKETS, Buckets, clear, has_room, push, take_wave
from .working_set import ENTERING, IDLE, WORKING, WorkingSet, add


class Search(NamedTuple):
    queue: Buckets
    cost: np.ndarray  # by link
    out_cost: np.ndarray  # the same, in the order of `Adjacency.out_link`
    relief: np.ndarray  # by link: what a circulation adds to its cost; see `circulation.py`
    distance: np.ndarray  # by node, from the origin
    arrival: np.ndarray  # by node: the link that `distance` came by
    bound: np.ndarray  # by node: at most the distance; infinite where the trip may not go
    to_go: np.ndarray  # by node: marginal cost to the destination
    onward: np.ndarray  # by node: the link that `to_go` came by
    labelled: np.ndarray  # the nodes with a finite `to_go`
    num_labelled: np.ndarray

    @staticmethod
    def allocate(nodes: int, links: int) -> "Search":
        return Search(
            Buckets.allocate(nodes, links),
            np.zeros(links),
            np.zeros(links),
            np.zeros(links),
            np.zeros(nodes),
            indices(nodes),
            np.zeros(nodes),
            np.full(nodes, np.inf),
            indices(nodes),
            indices(nodes + 1),
            np.zeros(1, np.int64),
        )


@step
def form_costs(
    s: Search, graph: Adjacency, cost: np.ndarray, features: np.ndarray, coefficients: np.ndarray
) -> float:
    """Fill `s.cost`. Return −inf if a cost is that or NaN, else −1 if one is negative, else 0."""
    own = s.out_cost  # free until `order_costs`
    for link in range(len(cost)):
        own[link] = cost[link]
    for feature in range(len(features)):
        column, coefficient = features[feature], coefficients[feature]
        for link in range(len(cost)):
            own[link] += coefficient * column[link]
    usable, negative = True, False
    for link in range(len(cost)):
        s.cost[link] = own[graph.link_id[link]]
        usable &= s.cost[link] > -np.inf
        negative |= s.cost[link] < 0.0
    return -1.0 * negative if usable else -np.inf


@step
def order_costs(s: Search, graph: Adjacency) -> None:
    for slot in range(len(s.cost)):
        s.out_cost[slot] = s.cost[graph.out_link[slot]]


@step
def _bucket_width(cost: np.ndarray) -> float:
    """A fraction of the geometric mean of some costs, which a few huge ones do not sway.

    Narrower buckets make shorter waves, and wider ones repeat more work; any width is exact.
    On the benchmark's networks 0.4 to 1.6 of the mean measured within a tenth.
    """
    total, count = 0.0, 0
    for first in range(0, len(cost), len(cost) // 32 + 1):
        for link in range(first, min(first + 16, len(cost))):  # past turns that cost nothing
            if 0.0 < cost[link] < np.inf:
                total, count = total + np.log(cost[link]), count + 1
                break
    return max(0.8 * np.exp(total / max(count, 1)), 1e-300)


@inline
def _fetch_links(tail: np.ndarray, head: np.ndarray, cost: np.ndarray, first: Int) -> None:
    """While a node waits in the queue, its links come from memory, which large searches wait on."""
    prefetch(tail, first)
    prefetch(head, first)
    prefetch(cost, first)


@inline
def _shortcuts(s: Search, graph: Adjacency, bucket: int) -> int:
    """Take a wave, and keep the links that lower their head's distance."""
    wave, kept = s.queue.wave, 0
    for slot in wave[: take_wave(s.queue, bucket, graph.out_start)]:
        reach = s.distance[graph.out_tail[slot]] + s.out_cost[slot]
        wave[np.uint32(kept)] = slot
        kept += reach < s.distance[graph.out_head[slot]]
    return kept


@inline
def reach_zone(s: Search, graph: Adjacency, node: Int) -> None:
    """The search passes by the links into zones, so a destination looks at its own."""
    if graph.no_through[node]:
        for link in range(graph.in_start[node], graph.in_start[node + 1]):
            reach = s.distance[graph.tail[link]] + s.cost[link]
            if reach < s.distance[node] and not graph.no_through[graph.tail[link]]:
                s.distance[node], s.arrival[node] = reach, graph.out_slot[link]


@step
def measure_distances(s: Search, graph: Adjacency, origin: Int, target: Int) -> None:
    """Distances from the origin: exact up to the target's, or everywhere if `target` is −1."""
    queue, distance, nodes = s.queue, s.distance, len(s.distance)
    for node in range(nodes):
        distance[node] = np.inf
    distance[origin] = 0.0
    queue.waiting[origin] = True
    nearest, per_cost, last = 0.0, 1.0 / _bucket_width(s.cost), BUCKETS - 1

    # One pass is the rule. Another, with wider buckets, follows if buckets or entries run out.
    free = push(queue, clear(queue, BUCKETS), origin, 0.0, 0, last)
    while True:
        for bucket in range(last):
            if target >= 0:
                reach_zone(s, graph, target)
                if (distance[target] - nearest) * per_cost < bucket:
                    queue.waiting[:] = False
                    return
            while queue.following[bucket] and has_room(queue, free):
                for slot in queue.wave[: _shortcuts(s, graph, bucket)]:
                    head = graph.out_head[slot]
                    reach = distance[graph.out_tail[slot]] + s.out_cost[slot]
                    while reach < distance[head]:
                        distance[head], s.arrival[head] = reach, slot
                        slot = graph.out_start[head]
                        if graph.no_through[head]:
                            break
                        if graph.out_start[head + 1] - slot == 1:  # one way on needs no queue
                            head, reach = graph.out_head[slot], reach + s.out_cost[slot]
                        else:
                            _fetch_links(graph.out_tail, graph.out_head, s.out_cost, slot)
                            position = (reach - nearest) * per_cost
                            free = push(queue, free, head, position, bucket, last)
                            break
            if queue.following[bucket]:
                break

        nearest, per_cost = np.inf, per_cost / 2
        for node in range(nodes):
            if queue.waiting[node]:
                nearest = min(nearest, distance[node])
        if nearest == np.inf:
            return
        free = clear(queue, BUCKETS)
        for node in range(nodes):
            if queue.waiting[node]:
                free = push(queue, free, node, (distance[node] - nearest) * per_cost, 0, last)


@step
def set_bounds(s: Search, graph: Adjacency, origin: Int, destination: Int) -> None:
    """Cap the distances at the destination's, beyond which the search may not have gone."""
    radius = s.distance[destination]
    for node in range(len(s.bound)):
        s.bound[node] = np.inf if graph.no_through[node] else min(s.distance[node], radius)
    s.bound[origin] = 0.0
    s.bound[destination] = radius


@step
def add_shortest_path(
    s: Search, work: WorkingSet, graph: Adjacency, origin: Int, destination: Int, flow: float
) -> None:
    node = np.int64(destination)
    while node != origin:
        link = graph.out_link[s.arrival[node]]
        if work.state[link] == IDLE:
            add(work, graph, link, flow, WORKING)
        node = np.int64(graph.tail[link])


@step
def forget_labels(s: Search) -> None:
    for node in s.labelled[: s.num_labelled[0]]:
        s.to_go[node] = np.inf
    s.num_labelled[0] = 0


@step
def cap_labels(s: Search, origin: Int) -> None:
    """Pricing needs that no node seems nearer the origin than its bound, or past the destination.

    That holds by itself along a trip's flow. Elsewhere the lesser or the greater of two valid
    labellings is valid too.
    """
    limit = s.to_go[origin]
    for node in s.labelled[: s.num_labelled[0]]:
        most = limit - s.bound[node] if s.bound[node] < np.inf else np.inf
        s.to_go[node] = max(min(s.to_go[node], most), 0.0)


@step
def discount_labels(s: Search, destination: Int, weight: float) -> None:
    """Keep only `weight` of what the perturbation adds to the labels.

    Pricing then searches a narrower region, and finds only paths that undercut by a lot.
    """
    for node in s.labelled[: s.num_labelled[0]]:
        unperturbed = s.bound[destination] - s.bound[node]
        s.to_go[node] = weight * s.to_go[node] + (1 - weight) * unperturbed


@inline
def _offers(s: Search, graph: Adjacency, bucket: int, limit: float) -> int:
    """Take a wave, and keep the links that lower their tail's label within the limit."""
    wave, kept = s.queue.wave, 0
    for link in wave[: take_wave(s.queue, bucket, graph.in_start)]:
        tail, offer = graph.tail[link], s.to_go[graph.head[link]] + s.cost[link]
        wave[np.uint32(kept)] = link
        kept += (offer < s.to_go[tail]) & (offer + s.bound[tail] < limit)
    return kept


@step
def price(
    s: Search, work: WorkingSet, graph: Adjacency, origin: Int, destination: Int, margin: float
) -> bool:
    """Add every path that undercuts a working node by more than `margin`. True if there is one.

    The search runs backward from all working nodes at once, which must be the labelled ones. It
    leaves out nodes whose label and bound add up to the origin's label, since no trip gains there.
    """
    queue, to_go, bound = s.queue, s.to_go, s.bound
    shortest, limit = bound[destination], to_go[origin]
    labelled, first_new = s.num_labelled[0], work.size[0]
    last = min(labelled // 7, BUCKETS - 1)  # from 1/5 to 1/13 measured alike, and 1/2 slower
    per_cost = last / max(limit - shortest, margin, 1e-300)
    for node in s.labelled[:labelled]:
        queue.waiting[node] = True

    finished = False
    while not finished:  # a second pass follows only if the queue's entries run out
        finished = True
        free = clear(queue, last + 1)
        for node in s.labelled[:labelled]:
            if queue.waiting[node]:
                position = (to_go[node] + bound[node] - shortest) * per_cost
                free = push(queue, free, node, position, 0, last)
        for bucket in range(last + 1):
            while queue.following[bucket] and has_room(queue, free):
                for link in queue.wave[: _offers(s, graph, bucket, limit)]:
                    tail, offer = graph.tail[link], to_go[graph.head[link]] + s.cost[link]
                    while offer < to_go[tail]:
                        if work.links_out[tail]:
                            if work.state[link] == IDLE and offer < to_go[tail] - margin:
                                add(work, graph, link, 0.0, ENTERING)
                            break
                        s.labelled[np.uint32(labelled)] = tail
                        labelled += to_go[tail] == np.inf
                        to_go[tail], s.onward[tail] = offer, link
                        link = graph.in_start[tail]
                        if graph.in_start[tail + 1] - link != 1:
                            _fetch_links(graph.tail, graph.head, s.cost, link)
                            position = (offer + bound[tail] - shortest) * per_cost
                            free = push(queue, free, tail, position, bucket, last)
                            break
                        tail, offer = graph.tail[link], offer + s.cost[link]
                        if not offer + bound[tail] < limit:
                            break
            finished &= queue.following[bucket] == 0
    s.num_labelled[0] = labelled
    for link in graph.out_link[graph.out_start[origin] : graph.out_start[origin + 1]]:
        if work.state[link] == IDLE and to_go[graph.head[link]] + s.cost[link] < limit - margin:
            add(work, graph, link, 0.0, ENTERING)  # out of a zone, which the search passes by

    for entering in range(first_new, work.size[0]):
        node = graph.head[work.links[entering]]
        while node != destination and not work.links_out[node]:
            add(work, graph, s.onward[node], 0.0, WORKING)
            node = graph.head[s.onward[node]]
    return work.size[0] > first_new


@step
def write_potentials(s: Search, graph: Adjacency, origin: Int, potential: np.ndarray) -> None:
    """A dual solution for the whole network, from the labels of a pricing that found nothing."""
    limit = s.to_go[origin]
    for position in range(len(potential)):
        node = graph.rank[position]
        node = node if s.to_go[node] < np.inf else graph.anchor[node]
        to_go, bound = s.to_go[node], s.bound[node]
        unpriced = bound - limit if bound < np.inf else 0.0
        potential[position] = 0.0 - to_go if to_go < np.inf else unpriced
