"""The active-set kernel's entry: travelers in turn, sharing what work they can."""

from typing import NamedTuple

import numpy as np

from ...errors import Status
from ..compile import Int, kernel, step
from ..sparse import SparseFlows
from .adjacency import Adjacency
from .circulation import forget, join_parts, remove_negative_costs
from .rounds import Workspace, run_rounds
from .search import (
    add_shortest_path,
    form_costs,
    measure_distances,
    order_costs,
    reach_zone,
    set_bounds,
    write_potentials,
)
from .segments import Terms
from .shape import Tables
from .working_set import IDLE, WORKING, add, empty, imbalance


class Batch(NamedTuple):
    """The problems to solve. Traveler `i` pays `cost[cost_row[i]] + coefficients[i] @ features`.

    `scale` and `table` have a row for each traveler, or one row for all.
    """

    origin: np.ndarray
    destination: np.ndarray
    cost_row: np.ndarray
    volume: np.ndarray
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
def _is_like_the_last(ws: Workspace, batch: Batch, traveler: int) -> bool:
    """In costs; and where those are negative, in all else that the circulation depends on."""
    alike = batch.cost_row[traveler] == batch.cost_row[traveler - 1]
    for feature in range(len(batch.features)):
        alike &= batch.coefficients[traveler, feature] == batch.coefficients[traveler - 1, feature]
    if ws.circulation.parts[0] > 0:
        alike &= len(batch.scale) == len(batch.table) == 1
        alike &= batch.volume[traveler] == batch.volume[traveler - 1]
    return alike


@step
def _start(
    ws: Workspace,
    graph: Adjacency,
    guess: np.ndarray,
    guessed_flow: np.ndarray,
    origin: Int,
    destination: Int,
    volume: float,
) -> None:
    """Begin with the guess, if any. Of a circulation, only what the trip touches is taken."""
    s, work, _, _, c = ws
    empty(work, graph)
    most = volume + c.largest[0]
    for entry in range(len(guess)):
        link = graph.link_number[guess[entry]]
        is_open = s.cost[link] + s.bound[graph.tail[link]] + s.bound[graph.head[link]] < np.inf
        if is_open and graph.tail[link] != graph.head[link] and c.flow[link] == 0.0:
            add(work, graph, link, min(guessed_flow[entry], most), WORKING)
    add_shortest_path(s, work, graph, origin, destination, 0.0 if len(guess) else volume)
    if c.parts[0] > 0:
        join_parts(c, work, graph)
        for entry in range(len(guess)):
            link = graph.link_number[guess[entry]]
            if work.state[link] != IDLE:
                work.flow[link] = min(guessed_flow[entry], most)


@step
def _record(ws: Workspace, graph: Adjacency, flows: SparseFlows, traveler: int) -> None:
    entry, c = flows.start[traveler], ws.circulation
    for link in ws.work.links[: ws.work.size[0]]:
        if ws.work.flow[link] > 0.0:
            flows.link[entry], flows.flow[entry] = graph.link_id[link], ws.work.flow[link]
            entry += 1
    for part in range(1, c.parts[0] + 1):
        if not c.joined[part]:
            for link in c.part_link[c.part_start[part] : c.part_start[part + 1]]:
                flows.link[entry], flows.flow[entry] = graph.link_id[link], c.flow[link]
                entry += 1
    flows.start[traveler + 1] = entry


@step
def _undo_reduction(
    ws: Workspace, graph: Adjacency, origin: Int, destination: Int, potential: np.ndarray
) -> float:
    """Add the circulation's potentials, and return what they add to a unit of the trip."""
    u, leaving = ws.circulation.potential, ws.circulation.leaving
    at_origin = u[origin] if origin == destination else leaving[origin]
    for position in range(len(potential)):
        node = graph.rank[position]
        potential[position] += (at_origin if node == origin else u[node]) - u[destination]
    return u[destination] - at_origin


@kernel
def solve_batch(
    ws: Workspace,
    graph: Adjacency,
    t: Tables,
    batch: Batch,
    guess: SparseFlows,
    tol: float,
    max_steps: int,
    flows: SparseFlows,
    out: Outcomes,
) -> int:
    """Solve travelers in turn while `flows` has room, and return how many were done."""
    s, work, g, model, c = ws
    count, nodes, usable, searched_from = len(batch.origin), len(graph.rank), False, np.int64(-1)
    for i in range(count):
        if flows.start[i] + 2 * len(graph.tail) > len(flows.link):
            return i
        flows.start[i + 1], volume = flows.start[i], batch.volume[i]
        out.value[i], out.residual[i], out.steps[i] = np.nan, volume, 0
        out.status[i] = Status.NOT_APPLICABLE.value
        first, last = batch.origin[i], batch.destination[i]
        terms = Terms(
            batch.scale[min(i, len(batch.scale) - 1)], batch.table[min(i, len(batch.table) - 1)]
        )
        inner_tol = max(1e-3 * tol, 1e-14) * volume
        if i == 0 or not _is_like_the_last(ws, batch, i) or not usable:
            usable, searched_from = False, np.int64(-1)
            if not (0 <= first < nodes and 0 <= last < nodes):
                continue
            forget(c, s)
            cost = batch.cost[batch.cost_row[i]]
            least = form_costs(s, graph, cost, batch.features, batch.coefficients[i])
            usable = least > -np.inf
            if usable and least < 0.0:
                usable = remove_negative_costs(
                    c, s, work, g, model, graph, terms, t, volume, inner_tol
                )
            order_costs(s, graph)
        if not (usable and 0 <= first < nodes and 0 <= last < nodes):
            continue

        origin, destination = np.int64(graph.rank[first]), np.int64(graph.rank[last])
        if origin == destination:
            empty(work, graph)
            c.joined[: c.parts[0] + 1] = False
            out.status[i], out.value[i] = Status.CONVERGED.value, 0.0
        else:
            # Neighbours in a trip table share their origin, and so one complete search.
            if origin != searched_from:
                shares = i + 1 < count and batch.origin[i + 1] == first
                shares = shares and _is_like_the_last(ws, batch, i + 1)
                measure_distances(s, graph, origin, -1 if shares else destination)
                searched_from = origin if shares else np.int64(-1)
            reach_zone(s, graph, destination)
            if s.distance[destination] == np.inf:
                out.status[i], out.value[i] = Status.UNREACHABLE.value, np.inf
                continue
            set_bounds(s, graph, origin, destination)
            begin, end = guess.start[i], guess.start[i + 1]
            while True:
                c.joined[: c.parts[0] + 1] = False
                _start(
                    ws,
                    graph,
                    guess.link[begin:end],
                    guess.flow[begin:end],
                    origin,
                    destination,
                    volume,
                )
                out.status[i], out.value[i], out.steps[i] = run_rounds(
                    ws,
                    graph,
                    terms,
                    t,
                    origin,
                    destination,
                    volume,
                    begin < end,
                    inner_tol,
                    max_steps,
                )
                if out.status[i] == 0 or begin == end or out.steps[i] == max_steps:
                    break
                begin = end  # a guess can be worse than none
            if abs(out.value[i]) < np.inf:
                write_potentials(s, graph, origin, out.potential[i])
        _record(ws, graph, flows, i)
        out.residual[i] = imbalance(work, graph, origin, destination, volume, model.imbalance)
        if c.parts[0] >= 0:
            out.residual[i] = max(out.residual[i], c.residual[0])
            shift = _undo_reduction(ws, graph, origin, destination, out.potential[i])
            out.value[i] += c.part_value[0] + volume * shift
        if out.status[i] == 0 and not (
            out.residual[i] <= tol * volume and np.isfinite(out.value[i])
        ):
            out.status[i] = Status.STEP_LIMIT.value
    return count
