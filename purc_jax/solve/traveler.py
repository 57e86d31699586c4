"""Solve one traveler's problem, as an ordinary JAX function."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._jax.batching import Context, batch_call, runs_on
from ..demand import OD, Demand
from ..errors import InputError
from ..network import Network
from ..perturbations import AbstractPerturbation
from ..solvers import AbstractSolver, ActiveSet, Auto
from ..solvers.base import Guess, is_open
from ..solvers.problem import Problem
from ..solvers.solution import (
    Failures,
    Solution,
    is_traced,
    raise_failures,
    raise_when_run,
    solution_shapes,
)
from .derivative import tangents

Result = TypeVar("Result")


def solve(
    net: Network,
    cost: Float[ArrayLike, " links"],
    h: AbstractPerturbation,
    od: Demand,
    *,
    solver: AbstractSolver | None = None,
    init: Solution | Float[ArrayLike, " nodes"] | None = None,
    throw: bool = True,
) -> Solution:
    """Find the flows `x ≥ 0` that minimise `cost·x + Σ h(x)` and meet the demand.

    It works under `jit` and `vmap`. Flow, potential and value are differentiable to any order in
    the costs, the perturbation's parameters and a demand vector.

    Args:
        net: The network.
        cost: One cost a link; `+inf` closes the link. Its dtype is that of the results.
        h: The perturbation.
        od: `net.od(origin, destination)`, or a demand vector that sums to zero and is negative at
            origins.
        solver: By default `Auto()`.
        init: An earlier solution, or potentials, to start from.
        throw: Whether a failure raises. If not, see `Solution.status`. A program compiled for an
            accelerator cannot raise, and gives NaN for a failed traveler instead.
    """
    problem = Problem.build(net, cost, h, od)
    solver = checked_solver(solver)
    if isinstance(solver, ActiveSet) and not isinstance(od, OD):
        raise InputError("ActiveSet needs net.od(origin, destination), not a demand vector")
    guess = None if init is None else _guess(problem, init)
    if is_traced(problem, guess, jax.device_put(0)):
        return solve_problem(problem, guess, solver, throw)
    solution = tuned_first(
        lambda solver: solve_problem(problem, guess, solver, False),
        lambda found: found.status,
        solver,
        problem,
    )
    if throw:
        raise_failures(net.graph, _failures(problem, solution))
    return solution


def tuned_first(
    run: Callable[[AbstractSolver], Result],
    status: Callable[[Result], Array],
    solver: AbstractSolver,
    problem: Problem,
) -> Result:
    """`run(solver)` on concrete input. The general solver is compiled only if it proves needed."""
    if isinstance(solver, Auto) and solver.starts_tuned(problem, runs_on(problem.cost)):
        result = run(solver.tuned)
        if not is_open(np.asarray(status(result))).any():
            return result
    return run(solver)


def checked_solver(solver: Any) -> AbstractSolver:
    if solver is None:
        return Auto()
    if not isinstance(solver, AbstractSolver):
        raise InputError(
            f"solver must be one such as purc.InteriorPoint() or purc.Optax(optimizer), "
            f"not {type(solver).__name__}"
        )
    return solver


@eqx.filter_jit
def solve_problem(
    problem: Problem, guess: Guess | None, solver: AbstractSolver, throw: bool
) -> Solution:
    return _differentiable(problem, guess, solver=solver, throw=throw)


@eqx.filter_custom_jvp
def _differentiable(
    problem: Problem, guess: Guess | None, *, solver: AbstractSolver, throw: bool
) -> Solution:
    shapes = solution_shapes(problem.graph, problem.cost.dtype)
    return batch_call(_solve_rows, shapes, solver, throw, problem, guess)


@_differentiable.def_jvp
def _solve_jvp(
    primals: tuple, changes: tuple, *, solver: AbstractSolver, throw: bool
) -> tuple[Solution, Any]:
    # Solving through the rule again is what makes higher derivatives work.
    solution = _differentiable(*primals, solver=solver, throw=throw)
    changed = tangents(primals[0], changes[0], solution, getattr(solver, "backend", "auto"))
    unchanged: Any = None
    return solution, Solution(*changed, *[unchanged] * 4)


def _solve_rows(
    context: Context, solver: AbstractSolver, throw: bool, problem: Problem, guess: Guess | None
) -> Solution:
    solution = solver.solve_rows(context, problem, guess)
    if throw and context.platform == "cpu":
        zero = raise_when_run(problem.graph, _failures(problem, solution))
        # A loop that never runs ties every output to the check, at no cost.
        return jax.lax.fori_loop(
            0, zero, lambda _, found: jax.tree.map(jnp.negative, found), solution
        )
    if throw:
        mark = jnp.where(solution.converged, 1, jnp.nan).astype(solution.value.dtype)
        marked = (
            solution.flow * mark[:, None],
            solution.potential * mark[:, None],
            solution.value * mark,
        )
        return eqx.tree_at(lambda s: (s.flow, s.potential, s.value), solution, marked)
    return solution


def _failures(problem: Problem, solution: Solution) -> Failures:
    od = problem.demand if isinstance(problem.demand, OD) else None
    return Failures(solution.status, solution.culprit, solution.residual, od)


def _guess(problem: Problem, init: Solution | ArrayLike) -> Guess:
    def constant(values: ArrayLike, size: int) -> Array:
        if np.shape(values) != (size,):
            raise InputError(
                "init must be one traveler's solution or potentials on this network, but holds an "
                f"array of shape {np.shape(values)} in place of ({size},)"
            )
        return jax.lax.stop_gradient(jnp.asarray(values, problem.cost.dtype))

    nodes, links = problem.graph.num_nodes, problem.graph.num_links
    if isinstance(init, Solution):
        return Guess(constant(init.flow, links), constant(init.potential, nodes))
    return Guess(None, constant(init, nodes))
