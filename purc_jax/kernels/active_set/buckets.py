"""A bucket queue for label-correcting shortest paths.

A bucket's nodes leave together, as a *wave* of links to scan. One that leaves too early is queued
again when its label falls, so labels end up exact whatever the buckets' width. Flat loops over a
wave spare most of the mispredicted branches that dominate a node-by-node search.
"""

from typing import NamedTuple

import numpy as np

from ..compile import Int, indices, inline, step

BUCKETS = 2048  # of 0.8 links each: one pass covers a route of 1,600 links
USUAL_DEGREE = 4  # a crossroads


class Buckets(NamedTuple):
    """Linked lists in one pool. Entry `b` heads bucket `b`, and a link of 0 ends a list."""

    node: np.ndarray
    following: np.ndarray
    last: np.ndarray
    waiting: np.ndarray  # by node; an entry whose node is not waiting is stale
    wave: np.ndarray

    @staticmethod
    def allocate(nodes: int, links: int) -> "Buckets":
        room = BUCKETS + 2 * nodes + 4 * links
        lists = indices(room), indices(room), indices(BUCKETS)
        return Buckets(*lists, np.zeros(nodes, np.bool_), indices(links + USUAL_DEGREE))


@step
def clear(queue: Buckets, buckets: int) -> int:
    """Empty the first `buckets` lists and return the first free entry."""
    for bucket in range(buckets):
        queue.following[bucket] = 0
        queue.last[bucket] = bucket
    return BUCKETS


@inline
def push(queue: Buckets, free: int, node: Int, position: float, current: int, last: int) -> int:
    """Queue `node` in the bucket at `position`, kept within bounds; return the next free entry."""
    bucket = np.uint32(max(position if position < last else last, current))  # NaN goes last
    entry = np.uint32(free)
    queue.node[entry] = node
    queue.following[entry] = 0
    queue.following[queue.last[bucket]] = entry
    queue.last[bucket] = entry
    queue.waiting[node] = True
    return free + 1


@inline
def take_wave(queue: Buckets, bucket: int, link_start: np.ndarray) -> int:
    """Empty a bucket, list its waiting nodes' links in `queue.wave`, and return how many."""
    entry, size = queue.following[bucket], 0
    queue.following[bucket], queue.last[bucket] = 0, bucket
    while entry:
        node = queue.node[entry]
        first = np.int64(link_start[node])
        degree = (np.int64(link_start[node + 1]) - first) * queue.waiting[node]
        queue.waiting[node] = False
        # Writing a fixed number and keeping fewer is quicker than a loop of unknown length.
        for link in range(USUAL_DEGREE):
            queue.wave[np.uint32(size + link)] = first + link
        for link in range(USUAL_DEGREE, degree):
            queue.wave[size + link] = first + link
        size += degree
        entry = queue.following[entry]
    return size


@inline
def has_room(queue: Buckets, free: int) -> bool:
    """Whether the pool can take all that one more wave may push."""
    return free + len(queue.wave) <= len(queue.node)
