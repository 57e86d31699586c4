"""The tuned CPU path: hand a whole batch to the multi-threaded Numba kernel."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._jax.batching import Context, over_rows
from .._jax.host import host_call, rows_of
from ..errors import Status
from ..kernels.active_set.rounds import SparseFlows, Travelers
from ..kernels.active_set.runner import TunedSolver, compress, owners, select, shape_at
from ..kernels.threads import parallel_map, split
from ..laplacian.ordering import adjacency
from ..network.graph import Graph
from .base import AbstractSolver, Guess
from .problem import Problem
from .solution import Solution, solution_shapes
from .tabulation import agrees, is_exact, kernel_input, tabulate, value_at_zero

BLOCK_ENTRIES = 2**21  # of the dense flows, in one task


@lru_cache(maxsize=8)
def tuned_solver(graph: Graph) -> TunedSolver:
    return TunedSolver(adjacency(graph))


@final
class ActiveSet(AbstractSolver):
    """Newton's method on the few links with flow, and shortest paths to find them.

    It serves one origin and destination, `cost + h'(0) ≥ 0`, and a perturbation that is one smooth
    shape scaled for each link. Other travelers get the status `NOT_APPLICABLE`.
    """

    tol: float | None = eqx.field(default=None, static=True)
    max_steps: int = eqx.field(default=500, static=True)

    def solve_rows(self, context: Context, problem: Problem, guess: Guess | None) -> Solution:
        solution = self.attempt(context, problem, guess)
        fault, culprit = over_rows(Problem.screen, problem)
        status = jnp.where(fault != 0, fault, solution.status)
        return replace(solution, status=status, culprit=culprit)

    def attempt(self, context: Context, problem: Problem, guess: Guess | None) -> Solution:
        """Solve whom the kernel can. It does not tell faulty input from what does not apply."""
        graph, h, dtype = problem.graph, problem.h, problem.cost.dtype
        exact = is_exact(jax.tree.map(lambda leaf: leaf[0] if eqx.is_array(leaf) else leaf, h))
        tabulation = over_rows(lambda h: tabulate(h, graph.num_links, dtype), h)
        cost = problem.cost if exact else problem.cost + tabulation.offset
        shapes = solution_shapes(graph, dtype, context.size)
        asked = shapes if context.wanted.potential else replace(shapes, potential=None)
        warm = None if guess is None else guess.flow
        solution, shape_values = host_call(
            context.platform,
            partial(self._fill, graph),
            (asked, None if exact else shapes.flow),
            *(problem.demand, cost, tabulation, warm),
        )
        if solution.potential is None:
            solution = replace(solution, potential=jnp.zeros_like(shapes.potential))
        if exact:
            return solution

        # Flows optimal for the table are so for h too, if the two agree at those flows.
        check = partial(agrees, tol=self.tolerance(dtype) / 10)
        refuted = solution.converged & ~over_rows(check, h, tabulation, solution.flow, shape_values)
        status = jnp.where(refuted, Status.NOT_APPLICABLE.value, solution.status)
        value = solution.value + over_rows(value_at_zero, h, tabulation)
        return replace(solution, status=status, value=value)

    def _fill(
        self,
        graph: Graph,
        outputs: Any,
        od: Any,
        cost: np.ndarray,
        tabulation: Any,
        warm: np.ndarray | None,
    ) -> None:
        out, shape_values = outputs
        count, solver = len(out.status), tuned_solver(graph)
        travelers = kernel_input(count, od.origin, od.destination, cost, tabulation)
        blocks = split(count, max(BLOCK_ENTRIES // graph.num_links, 1))

        def run(rows: slice) -> None:
            potential = None if out.potential is None else np.zeros(out.potential[rows].shape)
            flows, outcomes = solver.solve(
                select(travelers, rows),
                self.tolerance(cost.dtype),
                self.max_steps,
                None if warm is None else compress(rows_of(warm, rows)),
                potential,
            )
            entries = owners(flows.start), flows.link
            out.flow[rows] = 0
            out.flow[rows][entries] = flows.flow
            if shape_values is not None:
                shape_values[rows] = 0
                shape_values[rows][entries] = shape_at(select(travelers, rows).table, flows)[0]
            if potential is not None:
                out.potential[rows] = potential
            for field in ("value", "residual", "steps", "status"):
                getattr(out, field)[rows] = getattr(outcomes, field)
            if cost.dtype != np.float64:
                residual = _rounded_residual(graph, select(travelers, rows), flows, cost.dtype)
                too_coarse = (outcomes.status == 0) & (residual > self.tolerance(cost.dtype))
                out.residual[rows] = residual
                out.status[rows][too_coarse] = Status.STEP_LIMIT

        out.culprit[:] = -1
        parallel_map(run, blocks)


def _rounded_residual(
    graph: Graph, travelers: Travelers, flows: SparseFlows, dtype: Any
) -> np.ndarray:
    """The kernel works in float64, so its own residual is not that of the flows we return."""
    count, nodes = len(travelers.origin), graph.num_nodes
    row, flow = owners(flows.start) * nodes, flows.flow.astype(dtype)
    arriving, leaving = (
        np.bincount(row + ends[flows.link], flow, count * nodes)
        for ends in (graph.head, graph.tail)
    )
    excess = (arriving - leaving).reshape(count, nodes).astype(np.float64)
    for ends, sign in ((travelers.origin, 1), (travelers.destination, -1)):
        excess[np.arange(count), ends.clip(0, nodes - 1)] += sign
    return np.abs(excess).max(1)
