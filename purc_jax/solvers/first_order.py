"""Any Optax optimizer on the dual objective."""

from typing import TYPE_CHECKING, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .base import AbstractIterativeSolver, Guess, Iterate
from .optimality import assess, without_traces
from .paths import shortest_path_potentials
from .problem import Problem

if TYPE_CHECKING:
    import optax


@final
class Optax(AbstractIterativeSolver):
    """Maximise the dual with an Optax optimizer, from shortest-path potentials or `init`.

    Suited to small networks; `optax.lbfgs()` takes by far the fewest steps.
    """

    optimizer: "optax.GradientTransformation" = eqx.field(static=True)  # type: ignore[misc]
    tol: float | None = eqx.field(default=None, static=True)
    max_steps: int = eqx.field(default=20_000, static=True)

    def iterate(self, problem: Problem, guess: Guess | None, enabled: Bool[Array, ""]) -> Iterate:
        import optax  # here, because importing it takes a noticeable part of start-up

        optimizer = optax.with_extra_args_support(self.optimizer)
        tol, ground = self.tolerance(problem.cost.dtype), problem.ground

        def loss(potential: Array) -> Array:
            return -problem.dual_value(potential.at[ground].set(0))

        def step(state: tuple[Iterate, PyTree]) -> tuple[Iterate, PyTree]:
            last, memory = state
            value, gradient = jax.value_and_grad(loss)(last.potential)
            change, memory = optimizer.update(
                gradient, memory, last.potential, value=value, grad=gradient, value_fn=loss
            )
            potential = (last.potential + change).astype(value.dtype).at[ground].set(0)
            return assess(problem, potential, None, tol, last.steps + 1), memory

        def goes_on(state: tuple[Iterate, PyTree]) -> Array:
            last = state[0]
            hopeful = enabled & routable & jnp.isfinite(last.residual)
            return hopeful & ~last.converged & (last.steps < self.max_steps)

        start, routable = shortest_path_potentials(problem, enabled)
        start = start if guess is None else guess.potential - guess.potential[ground]
        first = assess(problem, start, None, tol, jnp.int32(0))
        last, _ = jax.lax.while_loop(goes_on, step, (first, optimizer.init(start)))
        return without_traces(problem, last, problem.h.marginal(jnp.zeros_like(last.flow)), tol)
