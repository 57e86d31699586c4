"""Solve a batch from the host: the kernel first, and the solver's JAX code for whom it leaves."""

import jax
import numpy as np

from .._jax.batching import Context
from .._jax.elementwise import Values
from .._jax.programs import run
from .._jax.rows import rows_of, take_rows
from ..demand import OD
from ..errors import Status
from ..kernels.sparse import SparseFlows, compress, owners
from ..kernels.threads import parallel_each, split
from ..network import Graph
from .active_set import ActiveSet
from .base import AbstractSolver, Guess, chunk_size
from .kernel import Kernel
from .problem import Problem
from .solution import Solution, solution_shapes


def fill_solution(
    out: Solution,
    solver: AbstractSolver,
    problem: Problem,
    guess: Guess | None,
    with_potentials: bool,
) -> None:
    """Fill a dense row of `out` for each traveler. All arrays are NumPy's."""
    out.status[:], out.culprit[:] = Status.NOT_APPLICABLE, -1
    if isinstance(problem.demand, OD) and (first := solver.first_try(problem.h)):
        _fill_by_kernel(out, first, problem, guess, with_potentials)

    def serve(rows: np.ndarray) -> None:
        found = run(solve_chunk, solver, len(rows), *take_rows((problem, guess), rows))
        for whole, part in zip(jax.tree.leaves(out), jax.tree.leaves(found), strict=True):
            whole[rows] = part

    parallel_each(serve, open_chunks(solver, problem.graph, out.status, len(out.status)))


def open_chunks(
    solver: AbstractSolver, graph: Graph, status: Values, travelers: int
) -> list[np.ndarray]:
    """The rows that the kernel left, in chunks of one size. The last repeats a row to fill up."""
    is_open = status == Status.NOT_APPLICABLE
    if not isinstance(solver, ActiveSet):
        is_open |= status == Status.STEP_LIMIT
    rows, size = np.flatnonzero(is_open), min(chunk_size(graph), 2 ** (travelers - 1).bit_length())
    if not len(rows):
        return []
    return list(np.pad(rows, (0, -len(rows) % size), "edge").reshape(-1, size))


def solve_chunk(
    solver: AbstractSolver, size: int, problem: Problem, guess: Guess | None
) -> Solution:
    wanted = jax.tree.map(lambda _: True, solution_shapes(problem.graph, problem.cost.dtype))
    return solver.solve_rows(Context("cpu", size, wanted), problem, guess)


def _fill_by_kernel(
    out: Solution, solver: ActiveSet, problem: Problem, guess: Guess | None, with_potentials: bool
) -> None:
    graph, od, dtype = problem.graph, problem.demand, problem.cost.dtype
    assert isinstance(od, OD)
    kernel = Kernel(solver, graph, problem.h, dtype)

    def serve(rows: slice) -> None:
        count, cost = rows.stop - rows.start, take_rows(problem.cost, rows)
        ends = rows_of(od.origin, rows), rows_of(od.destination, rows)
        no_features = np.zeros((0, graph.num_links)), np.zeros((count, 0))
        warm = None if guess is None or guess.flow is None else compress(rows_of(guess.flow, rows))
        potential = np.zeros((count, graph.num_nodes)) if with_potentials else None
        flows, outcomes = kernel.solve(
            rows, ends, (np.arange(count) % len(cost), cost, *no_features), warm, potential
        )
        out.flow[rows] = 0
        out.flow[rows][owners(flows.start), flows.link] = flows.flow
        if potential is not None:
            out.potential[rows] = potential
        for field in ("value", "residual", "steps", "status"):
            getattr(out, field)[rows] = getattr(outcomes, field)
        if dtype != np.float64:
            out.residual[rows] = residual = _rounded_residual(graph, ends, flows, dtype)
            too_coarse = (outcomes.status == 0) & (residual > solver.tolerance(dtype))
            out.status[rows][too_coarse] = Status.STEP_LIMIT

    parallel_each(serve, split(len(out.status), graph.num_links))


def _rounded_residual(
    graph: Graph, od: tuple[np.ndarray, np.ndarray], flows: SparseFlows, dtype: np.dtype
) -> np.ndarray:
    """The kernel works in float64, so its own residual is not that of the flows we return."""
    count, nodes = len(flows.start) - 1, graph.num_nodes
    row, flow = owners(flows.start) * nodes, flows.flow.astype(dtype)
    arriving, leaving = (
        np.bincount(row + ends[flows.link], flow, count * nodes)
        for ends in (graph.head, graph.tail)
    )
    excess = (arriving - leaving).reshape(count, nodes).astype(np.float64)
    for ends, sign in zip(od, (1, -1), strict=True):
        excess[np.arange(count), ends.clip(0, nodes - 1)] += sign
    return np.abs(excess).max(1)
