"""The active-set method for one trip.

Start on a shortest path. Then, in rounds: minimise over the working links, and price the rest of
the network for paths that undercut them. When there is none the flow is optimal.
"""

from typing import NamedTuple

import numpy as np

from ...errors import Status
from ..compile import Int, step
from ..elimination.star_mesh import analyse
from .adjacency import Adjacency
from .ascent import ascend
from .circulation import Circulation, join_parts, joined_value, release_parts
from .descent import ROUNDING, Model, descend, objective
from .search import Search, cap_labels, discount_labels, price
from .segments import Segments, Size, Terms, contract, expand
from .shape import Tables
from .working_set import WorkingSet


class Workspace(NamedTuple):
    """One thread's memory."""

    search: Search
    work: WorkingSet
    segments: Segments
    model: Model
    circulation: Circulation

    @staticmethod
    def allocate(graph: Adjacency) -> "Workspace":
        nodes, links = len(graph.rank), len(graph.tail)
        return Workspace(
            Search.allocate(nodes, links),
            WorkingSet.allocate(nodes, links),
            Segments.allocate(nodes, links),
            Model.allocate(nodes, links, graph.fill + nodes),
            Circulation.allocate(nodes, links),
        )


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
def _is_smooth(g: Segments, size: Size, t: Tables, most: float) -> bool:
    smooth = True
    for k in range(size.segments):
        smooth &= t.smooth_until[g.table[k]] >= most
    return smooth


@step
def _check_range(g: Segments, size: Size, t: Tables) -> int:
    """The status that the segments' solution earns. Labels that overflow would derail a search."""
    for junction in range(size.junctions):
        if not abs(g.potential[junction]) < 1e300:
            return Status.STEP_LIMIT.value
    for k in range(size.segments):
        if g.live[k] and g.flow[k] > t.valid_until[g.table[k]]:
            return Status.NOT_APPLICABLE.value
    return Status.CONVERGED.value


@step
def run_rounds(
    ws: Workspace,
    graph: Adjacency,
    terms: Terms,
    t: Tables,
    origin: Int,
    destination: Int,
    volume: float,
    warm: bool,
    tol: float,
    max_steps: int,
) -> tuple[int, float, int]:
    """Improve the working set until it is optimal. Return the status, the value and the rounds."""
    s, work, g, model, c = ws
    value, ramp, has_parts, most = np.inf, 1.0, c.parts[0] > 0, volume + c.largest[0]
    least = np.inf
    for rounds in range(1, max_steps + 1):
        size = contract(g, work, s, graph, terms, origin, destination, volume, False)
        if not analyse(model.pattern, size.junctions, size.segments, g.tail, g.head):
            break
        without_trip = joined_value(c)
        quick = _is_smooth(g, size, t, most) and descend(g, model, size, t, most, tol)
        value = objective(g, size, t) - without_trip if quick else np.inf
        if not value < least:
            if not ascend(g, model, size, t, tol):
                break
            quick, value = False, objective(g, size, t) - without_trip
        status = _check_range(g, size, t) if abs(value) < np.inf else Status.STEP_LIMIT.value
        if status != Status.CONVERGED.value:
            return status, value, rounds
        stalled = not quick and not value < least - tol / volume * (abs(value) + abs(without_trip))
        if stalled:
            # At kinks and ties potentials are not unique, and a path may undercut them yet draw no
            # flow. Such paths stay, to hold the potentials in check, until the value falls again.
            for k in range(size.segments):
                g.flow[k], g.live[k] = g.flow[k] * g.live[k], True
        least, parts_hold = min(least, value), True
        if has_parts:  # a part that is let go returns to its own flow, and to its own value
            parts_hold = release_parts(c, g, size, graph, origin, destination)
            value = objective(g, size, t) - joined_value(c)

        if rounds == 1 and not warm:
            ramp = _ramp(s.bound[destination], value / volume)
        weight = 1.0 if stalled else min(rounds / ramp, 1.0)
        while True:
            expand(g, size, work, s, graph, destination)
            if not quick:
                cap_labels(s, origin)
            margin = 8 * ROUNDING * s.to_go[origin]
            if weight < 1.0:
                discount_labels(s, destination, weight)
            is_undercut = price(s, work, graph, origin, destination, margin)
            if is_undercut or weight == 1.0:
                break
            weight = 1.0
        if not is_undercut and (parts_hold or not quick):
            return Status.CONVERGED.value, value, rounds
        if has_parts:
            join_parts(c, work, graph)
    return Status.STEP_LIMIT.value, value, rounds
