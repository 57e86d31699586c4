"""Solve a whole trip table inside a compiled program, without a row of flows for each pair.

The tuned kernel sums sparse flows on the host. Whom it leaves goes to the dense solver in chunks.
A *fleet* is host memory that keeps the active sets between calls; a program holds its handle.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.batching import Context, as_row, over_rows
from .._jax.elementwise import dot
from .._jax.host import host_call, shaped
from ..demand import OD
from ..kernels.active_set.rounds import Outcomes
from ..kernels.fleet import Fleet
from ..network.graph import Graph
from ..solve.derivative import conductance
from ..solvers import AbstractSolver, ActiveSet, Auto
from ..solvers.active_set import tuned_solver
from ..solvers.base import chunk_size, in_chunks, is_open, put_rows
from ..solvers.problem import Problem
from ..solvers.solution import solution_shapes
from ..solvers.tabulation import is_exact, is_hopeless, kernel_input, tabulate

Handle = Int[Array, ""]

fleets: dict[int, Fleet] = {}
_handles = itertools.count(1)


class PerPair(NamedTuple):
    value: Float[Array, " pairs"]
    residual: Float[Array, " pairs"]
    status: Int[Array, " pairs"]
    culprit: Int[Array, " pairs"]


class Loading(NamedTuple):
    flow: Float[Array, " links"]
    pairs: PerPair


def loading_shapes(graph: Graph, dtype: Any, count: int) -> Any:
    pairs: list[Any] = [shaped(kind, count) for kind in (dtype, dtype, jnp.int32, jnp.int32)]
    flow: Any = shaped(dtype, graph.num_links)
    return Loading(flow, PerPair(*pairs))


def new_fleet(graph: Graph) -> int:
    """Register an empty fleet. Whoever asks for one deletes it from `fleets` afterwards."""
    handle = next(_handles)
    fleets[handle] = Fleet(tuned_solver(graph), keep=True)
    return handle


def on_fleet(
    platform: str, handle: Handle, action: Callable[..., None], shapes: Any, *args: Any
) -> tuple[Handle, Any]:
    """Run `action(fleet, out, *args)`. Using the returned handle next keeps the calls in order."""

    def run(out: Any, handle: np.ndarray, *args: Any) -> None:
        out[0][...] = handle
        action(fleets[int(handle)], out[1], *args)

    return host_call(platform, run, (shaped(jnp.int32), shapes), handle, *args, has_effect=True)


def load_table(
    platform: str,
    solver: AbstractSolver,
    table: Problem,
    volume: Float[Array, " pairs"],
    handle: Handle | None = None,
) -> tuple[Loading, Handle | None]:
    """Sum the flows of the travelers who converge. `table.demand` is a batch of pairs."""
    assert isinstance(table.demand, OD)
    graph, od, count = table.graph, table.demand, len(volume)
    shapes = loading_shapes(graph, table.cost.dtype, count)
    loading = jax.tree.map(jnp.zeros_like, shapes)
    if count == 0:
        return loading, handle
    if handle is not None:
        restart = lambda fleet, _, *args: fleet.restart(*args)  # noqa: E731
        handle, _ = on_fleet(platform, handle, restart, None, od.destination, volume)

    # A fleet's work is on the host anyway, so it takes the tuned path on an accelerator too.
    tuned = solver.tuned if isinstance(solver, Auto) else solver
    may_tune = isinstance(tuned, ActiveSet) and (platform == "cpu" or handle is not None)
    pending = jnp.ones(count, bool)
    if isinstance(tuned, ActiveSet) and may_tune and is_exact(table.h):
        loading, handle = _load_tuned(platform, tuned, table, volume, handle)
        pending = is_open(loading.pairs.status)
        solver = solver.general if isinstance(solver, Auto) else solver
    elif may_tune and not is_hopeless(table.h):
        return _load_dense(platform, solver, table, volume, handle, loading, pending, 2**21)
    return _load_dense(platform, solver, table, volume, handle, loading, pending, 0)


def _load_tuned(
    platform: str, solver: ActiveSet, table: Problem, volume: Array, handle: Handle | None
) -> tuple[Loading, Handle | None]:
    graph, dtype, count = table.graph, table.cost.dtype, len(volume)

    def solve(fleet: Fleet, out: Any, od: Any, cost: np.ndarray, tabulation: Any) -> None:
        travelers = kernel_input(count, od.origin, od.destination, cost, tabulation)
        value, residual, status, culprit = out.pairs
        outcomes = Outcomes(value, residual, culprit, status, np.zeros(0))
        out.flow[:] = fleet.solve(travelers, solver.tolerance(dtype), solver.max_steps, outcomes)
        culprit[:] = -1

    def solve_once(out: Any, volume: np.ndarray, od: Any, *args: Any) -> None:
        fleet = Fleet(tuned_solver(graph), keep=False)
        fleet.restart(od.destination, volume)
        solve(fleet, out, od, *args)

    shapes = loading_shapes(graph, dtype, count)
    args = table.demand, *as_row((table.cost, tabulate(table.h, graph.num_links, dtype)))
    if handle is None:
        return host_call(platform, solve_once, shapes, volume, *args), None
    handle, loading = on_fleet(platform, handle, solve, shapes, *args)
    return loading, handle


def _load_dense(
    platform: str,
    solver: AbstractSolver,
    table: Problem,
    volume: Array,
    handle: Handle | None,
    loading: Loading,
    pending: Array,
    entries: int,
) -> tuple[Loading, Handle | None]:
    """Add the pending pairs, in the general solver's chunks or else in ones of `entries` flows."""
    assert isinstance(table.demand, OD)
    graph, od = table.graph, table.demand
    wanted = jax.tree.map(lambda _: True, solution_shapes(graph, volume.dtype))
    size = chunk_size(Context(platform, len(volume), wanted), graph)
    size = min(max(size, entries // graph.num_links), len(volume))

    def keep(fleet: Fleet, _: None, *args: np.ndarray) -> None:
        fleet.add(*args)

    def serve(state: tuple[Loading, Any], rows: Array, real: Array) -> tuple[Loading, Any]:
        (flow, pairs), handle = state
        own = OD(jnp.where(real, od.origin[rows], -1), od.destination[rows])
        problem = Problem(graph, table.cost[None], as_row(table.h), own)
        found = solver.solve_rows(Context(platform, size, wanted), problem, None)
        good = jnp.where((real & found.converged)[:, None], found.flow, 0)
        if handle is not None:
            slope = over_rows(lambda *args: conductance(*args).dense, problem, found)
            handle, _ = on_fleet(platform, handle, keep, None, rows, good, slope)
        results = PerPair(found.value, found.residual, found.status, found.culprit)
        return Loading(flow + dot(volume[rows], good), put_rows(pairs, rows, real, results)), handle

    intrazonal = (od.origin == od.destination) & (od.origin >= 0) & (od.origin < graph.num_nodes)
    pairs = jax.tree.map(lambda part: jnp.where(intrazonal, 0, part), loading.pairs)
    return in_chunks(serve, (Loading(loading.flow, pairs), handle), pending & ~intrazonal, size)
