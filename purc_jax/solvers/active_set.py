"""The tuned CPU path: hand a whole batch to the multi-threaded Numba kernel."""

from functools import lru_cache, partial
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..batching import Context, over_rows
from ..graph import Graph
from ..host import host_call, rows_of
from ..kernels.threads import parallel_map, split
from ..kernels.tuned import TunedSolver, compress, owners, select
from ..laplacian.ordering import roads
from ..problem import Problem
from ..solution import Solution, solution_shapes
from ..status import Status
from .base import AbstractSolver, Guess
from .optimality import agrees
from .tabulation import is_exact, kernel_input, tabulate

BLOCK_ENTRIES = 2**21  # of the dense flows, in one task


@lru_cache(maxsize=8)
def tuned_solver(graph: Graph) -> TunedSolver:
    return TunedSolver(roads(graph))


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
        found = jnp.where(fault != 0, fault, solution.status), culprit
        return eqx.tree_at(lambda s: (s.status, s.culprit), solution, found)

    def attempt(self, context: Context, problem: Problem, guess: Guess | None) -> Solution:
        """Solve whom the kernel can. It does not tell faulty input from what does not apply."""
        graph, h, dtype = problem.graph, problem.h, problem.cost.dtype
        tabulation = over_rows(lambda h: tabulate(h, graph.num_links, dtype), h)
        cost = problem.cost if tabulation.offset is None else problem.cost + tabulation.offset
        shapes = full_shapes = solution_shapes(graph, dtype, context.size)
        if is_exact(h) and not context.wanted.potential:
            shapes = eqx.tree_at(lambda s: s.potential, shapes, None)

        def fill(out: Any, *inputs: Any) -> None:
            self._fill(graph, out, *inputs)

        warm = None if guess is None else guess.flow
        solution = host_call(context.platform, fill, shapes, problem.demand, cost, tabulation, warm)
        if solution.potential is None:
            blank = jnp.zeros_like(full_shapes.potential)
            return eqx.tree_at(lambda s: s.potential, solution, blank, is_leaf=lambda x: x is None)
        return solution if is_exact(h) else self._verified(problem, solution)

    def _verified(self, problem: Problem, solution: Solution) -> Solution:
        """Hold the kernel's answer against the perturbation itself, not its table."""
        tol, none = self.tolerance(problem.cost.dtype), jnp.zeros_like(problem.cost[0])
        holds = over_rows(partial(agrees, tol=tol), problem, solution.flow, solution.potential)
        status = jnp.where(
            solution.converged & ~holds, Status.NOT_APPLICABLE.value, solution.status
        )
        value = solution.value + over_rows(lambda h: h.value(none).sum(), problem.h)
        return eqx.tree_at(lambda s: (s.status, s.value), solution, (status, value))

    def _fill(
        self,
        graph: Graph,
        out: Any,
        od: Any,
        cost: np.ndarray,
        tabulation: Any,
        warm: np.ndarray | None,
    ) -> None:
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
            out.flow[rows] = 0
            out.flow[rows][owners(flows.start), flows.link] = flows.flow
            if potential is not None:
                out.potential[rows] = potential
            for field in ("value", "residual", "steps", "status"):
                getattr(out, field)[rows] = getattr(outcomes, field)

        out.culprit[:] = -1
        parallel_map(run, blocks)
