"""Select-link analysis: the trips that use some links, and where else they go.

A trip is the walk of `sample_routes`, a Markov chain on the links with flow. Its expected visits
before and after it first takes a selected link are the solutions of three sparse systems.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from .._jax.parameters import is_traced
from ..demand import Cost, Trips
from ..errors import InputError
from ..network import Network
from ..perturbations import AbstractPerturbation
from ..solvers import AbstractSolver, checked_solver
from .block import Block
from .choices import Choices
from .travelers import Travelers

LEAK = 1e-14  # of the walkers at each step, so that a circulation that none reaches is not singular


class Selection(NamedTuple):
    """What `select_link` returns.

    Attributes:
        volume: For each pair, the trips that use one or more of the links. A trip counts once.
        flow: The flow of just those trips on each link.
    """

    volume: Float[np.ndarray, " pairs"]
    flow: Float[np.ndarray, " links"]


def select_link(
    net: Network,
    cost: Cost,
    h: AbstractPerturbation,
    trips: Trips,
    links: int | Sequence[int] | ArrayLike,
    *,
    solver: AbstractSolver | None = None,
    skip_unreachable: bool = False,
) -> Selection:
    """Find which pairs use any of some links, given by position or as a mask, and their flows.

    For a congested network, pass the equilibrium's `cost`. It works in float64 and outside `jit`.
    """
    if is_traced(cost, h, trips, links):
        raise InputError("select_link needs concrete values; call it outside jit, vmap and grad")
    travelers = Travelers.on_host(net, cost, h, trips)
    is_selected = _mask(net, np.asarray(links))
    volume = np.zeros(len(travelers))

    def flows(block: Block) -> np.ndarray:
        chance, flow = _selected(travelers, block, is_selected[block.link])
        volume[block.rows] = chance * travelers.volume[block.rows]
        return block.by_link(flow * block.at_entries(travelers.volume))

    with Choices(travelers, checked_solver(solver)) as choices:
        flow = choices.sum(flows, net.num_links)
        choices.raise_failures(skip_unreachable=skip_unreachable)
    return Selection(volume, flow)


def _mask(net: Network, links: np.ndarray) -> Bool[np.ndarray, " links"]:
    if links.dtype == bool and links.shape in ((net.num_links,), (net.plain.num_links,)):
        links = np.flatnonzero(links)
    if not links.size:
        raise InputError("no link is selected")
    if links.dtype.kind not in "iu":
        raise InputError(f"links must be positions, or a mask of {net.num_links} truth values")
    if len(bad := links[(links < 0) | (links >= net.num_links)].ravel()):
        raise InputError(f"there is no link {bad[0]}")
    return np.isin(np.arange(net.num_links), links)


def _selected(
    travelers: Travelers, block: Block, is_selected: Bool[np.ndarray, " entries"]
) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " entries"]]:
    """Each traveler's chance to take a selected link, and the flow of the walks that do."""
    from scipy.sparse import csc_array, eye_array
    from scipy.sparse.linalg import SuperLU, splu

    graph, od, flow = travelers.graph, travelers.od[block.rows], np.zeros(len(block.flow))
    chance, owner = np.zeros(len(od)), block.pair - block.rows.start
    if not len(rows := np.unique(owner[is_selected])):
        return chance, flow
    entries = np.flatnonzero(np.isin(owner, rows))
    owner, link, hits = owner[entries], block.link[entries], is_selected[entries]
    places = [owner * graph.num_nodes + ends[link] for ends in (graph.tail, graph.head)]
    places += [
        rows * graph.num_nodes + np.asarray(ends)[rows] for ends in (od.origin, od.destination)
    ]
    nodes, local = np.unique(np.concatenate(places), return_inverse=True)
    tail, head, origin, destination = np.split(local, np.cumsum([len(link), len(link), len(rows)]))

    def at(where: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(where, values, len(nodes)) * 1.0

    # Stopping is one more way to leave the destination, with the trip's own unit of flow.
    step = block.flow[entries] / (at(tail, block.flow[entries]) + at(destination))[tail]

    def walks(taken: np.ndarray) -> SuperLU:
        moves = csc_array(((1 - LEAK) * taken, (tail, head)), (len(nodes),) * 2)
        return splu(eye_array(len(nodes), format="csc") - moves)

    avoiding = walks(step * ~hits)
    before, will_hit = avoiding.solve(at(origin), "T"), avoiding.solve(at(tail, step * hits))
    after = walks(step).solve(at(head, before[tail] * step * hits), "T")
    flow[entries] = step * (after[tail] + before[tail] * np.where(hits, 1, will_hit[head]))
    chance[rows] = will_hit[origin]
    return np.clip(chance, 0, 1), np.maximum(flow, 0)
