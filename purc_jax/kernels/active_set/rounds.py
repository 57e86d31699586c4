"""The active-set method for one unit trip with non-negative costs.

Start on a shortest path. Then, in rounds: minimise over the working links, and price the rest of
the network for paths that undercut them. When there is none the flow is optimal.
"""

from typing import NamedTuple

import numpy as np

from ...errors import Status
from ..compile import Int, kernel, step
from ..elimination.star_mesh import analyse
from ..sparse import SparseFlows
from .adjacency import Adjacency
from .descent import ROUNDING, Model, descend_boldly, descend_safely, objective
from .search import (
    Search,
    add_shortest_path,
    discount_labels,
    measure_distances,
    price,
    set_bounds,
    set_costs,
    write_potentials,
)
from .segments import Segments, Size, contract, expand
from .working_set import WORKING, WorkingSet, add, empty


class Workspace(NamedTuple):
    """One thread's memory."""

    search: Search
    work: WorkingSet
    segments: Segments
    model: Model

    @staticmethod
    def allocate(graph: Adjacency) -> "Workspace":
        nodes, links = len(graph.rank), len(graph.tail)
        return Workspace(
            Search.allocate(nodes, links),
            WorkingSet.allocate(nodes, links),
            Segments.allocate(nodes, links),
            Model.allocate(nodes, links, graph.fill + nodes),
        )


class Batch(NamedTuple):
    """The problems to solve. Traveler `i` pays `cost[cost_row[i]] + coefficients[i] @ features`.

    `scale` and `table` have a row for each traveler, or one row for all.
    """

    origin: np.ndarray
    destination: np.ndarray
    cost_row: np.ndarray
    cost: np.ndarray
    features: np.ndarray
    coefficients: np.ndarray
    scale: np.ndarray
    table: np.ndarray


class Outcomes(NamedTuple):
    value: np.ndarray
    residual: np.ndarray
    steps: np.ndarray
    status: np.ndarray
    potential: np.ndarray  # a row of zeros each; of length 0 if not wanted


@step
def _start_warm(ws: Workspace, graph: Adjacency, guess: SparseFlows, traveler: int) -> None:
    s = ws.search
    for entry in range(guess.start[traveler], guess.start[traveler + 1]):
        link = graph.link_number[guess.link[entry]]
        is_open = s.cost[link] + s.bound[graph.tail[link]] + s.bound[graph.head[link]] < np.inf
        if is_open and graph.tail[link] != graph.head[link]:
            add(ws.work, graph, link, min(guess.flow[entry], 1.0), WORKING)


@step
def _any_entered(g: Segments, size: Size) -> bool:
    entered = False
    for k in range(size.segments):
        entered |= g.live[k] & g.entering[k]
    return entered


@step
def _ramp(shortest: float, value: float) -> float:
    """The round from which pricing uses the full marginal costs.

    They start far too high and fall as flow spreads, so discounting them at first spares paths
    that would be dropped again. The more the perturbation weighs, the longer the spreading takes.
    The numbers are a rule of thumb from the throughput benchmark, and affect only speed.
    """
    weight = max(value - shortest, 1e-300) / max(shortest, 1e-300)
    return np.floor(min(max(6.0 + 1.5 * np.log(weight), 4.0), 12.0))


@step
def _run_rounds(
    ws: Workspace,
    graph: Adjacency,
    scale: np.ndarray,
    table: np.ndarray,
    origin: Int,
    destination: Int,
    warm: bool,
    tol: float,
    max_steps: int,
) -> tuple[int, float, int]:
    """Improve the working set until it is optimal. Return the status, the value and the rounds."""
    s, work, g, model = ws
    value, ramp, inner_tol = np.inf, 1.0, max(1e-3 * tol, 1e-14)
    for rounds in range(1, max_steps + 1):
        size = contract(g, work, s, graph, scale, origin, destination)
        analyse(model.pattern, size.junctions, size.segments, g.tail, g.head)
        settled = descend_boldly(g, model, size, table, inner_tol)
        stalled = False
        if rounds > 1 and not (
            settled and _any_entered(g, size) and objective(g, size, table, g.flow) < value
        ):
            settled = descend_safely(g, model, size, table, inner_tol)
            stalled = not _any_entered(g, size)
        if not settled:
            break
        value = objective(g, size, table, g.flow)

        if rounds == 1 and not warm:
            ramp = _ramp(s.bound[destination], value)
        weight = 1.0 if stalled else min(rounds / ramp, 1.0)
        while True:
            expand(g, size, work, s, graph, table, destination)
            trip_cost = s.to_go[origin]
            if weight < 1.0:
                discount_labels(s, destination, weight)
            undercut = price(s, work, graph, origin, destination, 8 * ROUNDING * trip_cost)
            if undercut > 0.0 or weight == 1.0:
                break
            weight = 1.0
        # After a stall, a path too weak to draw any flow is a tie that rounding broke.
        if undercut <= (inner_tol * trip_cost if stalled else 0.0):
            return Status.CONVERGED.value, value, rounds
        if stalled:
            break
    return Status.STEP_LIMIT.value, value, rounds


@step
def _record(ws: Workspace, graph: Adjacency, flows: SparseFlows, traveler: int) -> None:
    entry = flows.start[traveler]
    for link in ws.work.links[: ws.work.size[0]]:
        if ws.work.flow[link] > 0.0:
            flows.link[entry], flows.flow[entry] = graph.link_id[link], ws.work.flow[link]
            entry += 1
    flows.start[traveler + 1] = entry


@step
def _residual(ws: Workspace, graph: Adjacency, origin: Int, destination: Int) -> float:
    links, imbalance = ws.work.links[: ws.work.size[0]], ws.model.imbalance
    for link in links:
        imbalance[graph.tail[link]] = imbalance[graph.head[link]] = 0.0
    imbalance[origin], imbalance[destination] = -1.0, 1.0
    for link in links:
        imbalance[graph.tail[link]] += ws.work.flow[link]
        imbalance[graph.head[link]] -= ws.work.flow[link]
    worst = abs(imbalance[destination])
    for link in links:
        worst = max(worst, abs(imbalance[graph.tail[link]]))
    return worst


@step
def _pays_as_the_last(batch: Batch, traveler: int) -> bool:
    alike = batch.cost_row[traveler] == batch.cost_row[traveler - 1]
    for feature in range(len(batch.features)):
        alike &= batch.coefficients[traveler, feature] == batch.coefficients[traveler - 1, feature]
    return alike


@kernel
def solve_batch(
    ws: Workspace,
    graph: Adjacency,
    batch: Batch,
    guess: SparseFlows,
    tol: float,
    max_steps: int,
    flows: SparseFlows,
    out: Outcomes,
) -> int:
    """Solve travelers in turn while `flows` has room, and return how many were done."""
    s, work, count = ws.search, ws.work, len(batch.origin)
    nodes, usable, searched_from = len(graph.rank), False, np.int64(-1)
    for i in range(count):
        if flows.start[i] + len(graph.tail) > len(flows.link):
            return i
        flows.start[i + 1] = flows.start[i]
        out.value[i], out.residual[i], out.steps[i] = np.nan, 1.0, 0
        out.status[i] = Status.NOT_APPLICABLE.value
        if i == 0 or not _pays_as_the_last(batch, i):
            cost = batch.cost[batch.cost_row[i]]
            usable = set_costs(s, graph, cost, batch.features, batch.coefficients[i])
            searched_from = np.int64(-1)
        first, last = batch.origin[i], batch.destination[i]
        if not (usable and 0 <= first < nodes and 0 <= last < nodes):
            continue
        origin, destination = np.int64(graph.rank[first]), np.int64(graph.rank[last])
        if origin == destination:
            out.status[i], out.value[i], out.residual[i] = Status.CONVERGED.value, 0.0, 0.0
            continue

        # Neighbours in a trip table share their origin, and so one complete search.
        if origin != searched_from:
            shares = i + 1 < count and batch.origin[i + 1] == first
            shares = shares and _pays_as_the_last(batch, i + 1)
            measure_distances(s, graph, origin, -1 if shares else destination)
            searched_from = origin if shares else np.int64(-1)
        if s.distance[destination] == np.inf:
            out.status[i], out.value[i] = Status.UNREACHABLE.value, np.inf
            continue
        set_bounds(s, graph, origin, destination)

        scale = batch.scale[min(i, len(batch.scale) - 1)]
        table = batch.table[min(i, len(batch.table) - 1)]
        for attempt in range(0 if guess.start[i] < guess.start[i + 1] else 1, 2):
            empty(work, graph)
            if attempt == 0:
                _start_warm(ws, graph, guess, i)
            add_shortest_path(s, work, graph, origin, destination, float(attempt))
            out.status[i], out.value[i], out.steps[i] = _run_rounds(
                ws, graph, scale, table, origin, destination, attempt == 0, tol, max_steps
            )
            if out.value[i] < np.inf:
                break
        out.residual[i] = _residual(ws, graph, origin, destination)
        if not out.residual[i] <= tol:
            out.status[i] = Status.STEP_LIMIT.value
        _record(ws, graph, flows, i)
        write_potentials(s, graph, origin, out.potential[i])
    return count
