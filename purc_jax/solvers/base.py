"""What all solvers share: the interface, input screening, and work in bounded chunks."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._jax.batching import Context, over_rows, take_rows
from ..errors import InputError, Status
from ..kernels.threads import get_num_threads
from ..network.graph import Graph
from .paths import cannot_be_routed
from .problem import Problem
from .solution import Solution, unsolved

State = TypeVar("State")


class Guess(NamedTuple):
    """A warm start. `flow` is None if only potentials were given."""

    flow: Float[Array, " links"] | None
    potential: Float[Array, " nodes"]


class Iterate(NamedTuple):
    """Where an iterative method stands."""

    flow: Float[Array, " links"]
    potential: Float[Array, " nodes"]
    residual: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


class AbstractSolver(eqx.Module):
    """A method for the traveler's problem.

    `tol` bounds the residual relative to the demand: by default 1e-9 in float64, 1e-4 in float32.
    """

    tol: eqx.AbstractVar[float | None]
    max_steps: eqx.AbstractVar[int | None]

    def __check_init__(self) -> None:
        if self.tol is not None and not self.tol > 0:
            raise InputError(f"tol must be positive, not {self.tol}")
        if self.max_steps is not None and self.max_steps < 1:
            raise InputError(f"max_steps must be at least 1, not {self.max_steps}")

    def tolerance(self, dtype: Any) -> float:
        return self.tol or (1e-9 if dtype == jnp.float64 else 1e-4)

    @abc.abstractmethod
    def solve_rows(self, context: Context, problem: Problem, guess: Guess | None) -> Solution:
        """Solve a batch. Arrays have a leading axis of rows, as `batch_call` describes."""


class AbstractIterativeSolver(AbstractSolver):
    """A solver written in JAX for one traveler."""

    @abc.abstractmethod
    def iterate(self, problem: Problem, guess: Guess | None, enabled: Bool[Array, ""]) -> Iterate:
        """Run the method, or take no step if not `enabled`."""

    def solve_rows(self, context: Context, problem: Problem, guess: Guess | None) -> Solution:
        blank = unsolved(problem.graph, problem.cost.dtype, context.size)
        return self.complete(context, problem, guess, blank)

    def complete(
        self, context: Context, problem: Problem, guess: Guess | None, partial: Solution
    ) -> Solution:
        """Solve the travelers that `partial` leaves open."""

        def serve(solution: Solution, rows: Array, real: Array) -> Solution:
            own_problem, own_guess = take_rows((problem, guess), rows)
            found = over_rows(self._solve_one, own_problem, own_guess, real)
            return put_rows(solution, rows, real, found)

        size = chunk_size(context, problem.graph)
        return in_chunks(serve, partial, is_open(partial.status), size)

    def _solve_one(self, problem: Problem, guess: Guess | None, enabled: Array) -> Solution:
        fault, culprit = problem.screen()
        enabled &= fault == 0
        guess = jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 0), guess)
        last = self.iterate(problem, guess, enabled)
        stranded = cannot_be_routed(problem, last.potential, enabled & ~last.converged)
        status = jnp.where(stranded, Status.UNREACHABLE.value, Status.STEP_LIMIT.value)
        status = jnp.where(fault != 0, fault, jnp.where(last.converged, 0, status))
        overflowed = ~jnp.isfinite(last.flow.sum() + last.potential.sum())
        void = (fault != 0) | stranded | overflowed
        value = jnp.where(stranded, jnp.inf, problem.dual_value(last.potential))
        return Solution(
            jnp.where(void, 0, last.flow),
            jnp.where(void, 0, last.potential),
            jnp.where(fault != 0, jnp.nan, value),
            jnp.where(void, problem.volume, last.residual),
            last.steps,
            status,
            culprit,
        )


def is_open(status: Any) -> Any:
    """Marks the travelers that the tuned path leaves to a general solver."""
    return (status == Status.NOT_APPLICABLE.value) | (status == Status.STEP_LIMIT.value)


def chunk_size(context: Context, graph: Graph) -> int:
    """Travelers to solve side by side: what suits a CPU's caches, or an accelerator's memory."""
    if context.platform != "cpu":
        return min(context.size, max(2**24 // graph.num_links, 1))
    return min(context.size, max(min(2**15 // graph.num_links, 64), 4 * get_num_threads()))


def in_chunks(
    serve: Callable[[State, Array, Array], State], state: State, pending: Array, size: int
) -> State:
    """Apply `serve(state, rows, real)` to the pending rows, `size` at a time.

    `real` is False on the padding of the last chunk. If nothing is pending, nothing runs.
    """
    count = pending.sum(dtype=jnp.int32)
    place = jnp.where(pending, jnp.cumsum(pending, dtype=jnp.int32) - 1, len(pending) + size)
    queue = jnp.zeros(len(pending) + size, jnp.int32)
    queue = queue.at[place].set(jnp.arange(len(pending), dtype=jnp.int32), mode="drop")

    def serve_chunk(chunk: Array, state: State) -> State:
        rows = jax.lax.dynamic_slice(queue, (chunk * size,), (size,))
        return serve(state, rows, chunk * size + jnp.arange(size) < count)

    return jax.lax.fori_loop(jnp.int32(0), -(-count // size), serve_chunk, state)


def put_rows(tree: State, rows: Array, real: Array, new: State) -> State:
    def put(old: Array, values: Array) -> Array:
        return old.at[jnp.where(real, rows, len(old))].set(values.astype(old.dtype), mode="drop")

    return jax.tree.map(put, tree, new)
