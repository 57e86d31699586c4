"""The links a traveler may use at present, with their flows."""

from typing import NamedTuple

import numpy as np

from ..compile import indices, inline, step
from .adjacency import Adjacency

IDLE, WORKING, ENTERING = 0, 1, 2  # ENTERING: the first link of a path that pricing just found


class WorkingSet(NamedTuple):
    size: np.ndarray  # one entry
    links: np.ndarray
    state: np.ndarray  # by link
    flow: np.ndarray  # by link; meaningless on an idle one
    links_in: np.ndarray  # by node
    links_out: np.ndarray
    exit: np.ndarray  # by node: one of its working links out

    @staticmethod
    def allocate(nodes: int, links: int) -> "WorkingSet":
        by_link = indices(links), np.zeros(links, np.uint8), np.zeros(links)
        return WorkingSet(np.zeros(1, np.int64), *by_link, *map(indices, [nodes] * 3))


@inline
def add(work: WorkingSet, graph: Adjacency, link: int, flow: float, state: int) -> None:
    work.links[work.size[0]] = link
    work.size[0] += 1
    work.state[link] = state
    work.flow[link] = flow
    work.links_out[graph.tail[link]] += 1
    work.links_in[graph.head[link]] += 1
    work.exit[graph.tail[link]] = link


@step
def empty(work: WorkingSet, graph: Adjacency) -> None:
    for link in work.links[: work.size[0]]:
        work.state[link] = IDLE
        work.links_out[graph.tail[link]] = 0
        work.links_in[graph.head[link]] = 0
    work.size[0] = 0
