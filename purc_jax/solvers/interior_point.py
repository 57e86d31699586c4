"""Mehrotra's predictor-corrector method, with one Laplacian factorisation a step.

It follows `h'(x) + c − Aᵀu = z`, `A x = b` and `x z = μ` as the barrier `μ` falls, and stops when
the exact flow `∇H*(Aᵀu − c)` conserves.
"""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..laplacian import Backend, Laplacian, check_backend
from ..problem import Problem
from .base import AbstractIterativeSolver, Guess, Iterate
from .optimality import assess, without_traces

PerLink = Float[Array, " links"]
K = dict(x0=0.1, z0=1.0, keep=1.0, floor=1.0, frac=0.995, warm=1e-3, tight=0.1)


class _Point(NamedTuple):
    flow: PerLink
    marginal: PerLink  # a subgradient of h at the flow; at a kink the flow does not determine it
    slack: PerLink
    potential: Float[Array, " nodes"]


class _Direction(NamedTuple):
    flow: PerLink
    slack: PerLink
    potential: Float[Array, " nodes"]


@final
class InteriorPoint(AbstractIterativeSolver):
    """The general solver: any perturbation, any costs, any demand, on any device.

    `backend="jax"` forces the pure-JAX Laplacian solve on a CPU too.
    """

    tol: float | None = eqx.field(default=None, static=True)
    max_steps: int = eqx.field(default=150, static=True)
    backend: Backend = eqx.field(default="auto", static=True)

    def __check_init__(self) -> None:
        check_backend(self.backend)

    def iterate(self, problem: Problem, guess: Guess | None, enabled: Bool[Array, ""]) -> Iterate:
        tol, h, is_open = self.tolerance(problem.cost.dtype), problem.h, problem.is_open
        none = jnp.zeros_like(problem.cost)
        levels = problem.volume * jnp.array([[0], [0.5], [1]], none.dtype)
        threshold, half, full = jax.vmap(h.marginal)(none + levels)
        size = jnp.where(is_open, jnp.abs(problem.cost + half) + 2 * (full - half), 0)
        typical = _typical(size, is_open)

        def step(state: tuple[_Point, Iterate]) -> tuple[_Point, Iterate]:
            point, last = state
            point = self._advance(problem, point, is_open & running(last), threshold, typical)
            now = assess(problem, point.potential, point.flow, tol * K["tight"], last.steps + 1)
            # Potentials overflow where no flow meets the demand. The last finite ones show why.
            finite = jnp.isfinite(point.potential).all()
            kept = last._replace(residual=last.residual + jnp.inf, steps=jnp.int32(self.max_steps))
            return point, jax.tree.map(lambda new, old: jnp.where(finite, new, old), now, kept)

        def running(last: Iterate) -> Array:
            return enabled & ~last.converged & (last.steps < self.max_steps)

        start = _starting_point(problem, guess, typical)
        first = Iterate(none, start.potential, problem.volume, jnp.array(False), jnp.int32(0))
        if guess is not None:
            first = assess(problem, start.potential, guess.flow, tol, first.steps)
        _, last = jax.lax.while_loop(lambda state: running(state[1]), step, (start, first))
        return without_traces(problem, last, threshold, tol)

    def _advance(
        self, problem: Problem, point: _Point, live: Array, threshold: PerLink, typical: Array
    ) -> _Point:
        graph, h = problem.graph, problem.h
        x, t, z, u = point
        count = jnp.maximum(live.sum(), 1).astype(x.dtype)
        barrier = jnp.where(live, x * z, 0).sum() / count
        slope = h.flow_slope(t)
        slope = jnp.where(slope > 0, slope, K["floor"] * barrier / typical**2)
        conductance = jnp.where(live, 1 / (1 / slope + z / x), 0)
        laplacian = Laplacian.factorise(graph, conductance, problem.ground, self.backend)
        violation = jnp.where(live, t + problem.cost - graph.tension(u) - z, 0)
        own = jnp.where(live, x, 0)

        def direction(slack_change: PerLink, share: Array) -> _Direction:
            push = conductance * (slack_change - share * violation)
            du = laplacian.solve(share * problem.b - graph.net_inflow(share * own + push))
            dx = push + conductance * graph.tension(du)
            return _Direction(dx, jnp.where(live, slack_change - z * dx / x, 0), du)

        def longest(d: _Direction) -> Array:
            return 1 / jnp.maximum(jnp.maximum(-d.flow / x, -d.slack / z).max(), 1e-3)

        predictor = direction(-z, jnp.ones_like(barrier))
        length = jnp.minimum(longest(predictor), 1)
        hoped = (x + length * predictor.flow) * (z + length * predictor.slack)
        centring = (jnp.where(live, hoped, 0).sum() / count / barrier) ** 3
        centring = jnp.clip(centring, 1e-6, 0.9)
        aim = centring * barrier - length * predictor.flow * predictor.slack
        d = direction(aim / x - z, 1 - K["keep"] * centring)
        length = jnp.minimum(K["frac"] * longest(d), 1)

        flow = x + length * d.flow
        marginal = h.marginal(flow)
        if not h.is_smooth:
            # Across a kink, following the flow overshoots; following the marginal cost does not.
            by_slope = t + length * d.flow / slope
            nearer = (jnp.abs(by_slope - t) < jnp.abs(marginal - t)) & (threshold > -jnp.inf)
            on_curve = jnp.clip(h.flow(by_slope), jnp.minimum(x, flow), jnp.maximum(x, flow))
            flow, marginal = jnp.where(nearer, on_curve, flow), jnp.where(nearer, by_slope, marginal)
        return _Point(flow, marginal, z + length * d.slack, u + length * d.potential)


def _typical(size: PerLink, is_open: Array) -> Float[Array, ""]:
    """A geometric mean, which a few prohibitive costs do not sway."""
    logs = jnp.where(is_open, jnp.log(size), 0)
    return jnp.exp(logs.sum() / jnp.maximum(is_open.sum(), 1).astype(size.dtype))


def _starting_point(problem: Problem, guess: Guess | None, typical: Array) -> _Point:
    """Every link starts with the same product of flow and slack."""
    h, volume = problem.h, problem.volume
    if guess is None:
        potential, flow = jnp.zeros_like(problem.b), jnp.zeros_like(problem.cost)
        margin, least_slack = K["x0"] * volume, K["z0"] * typical
    else:
        potential = guess.potential - guess.potential[problem.ground]
        flow = jnp.minimum(problem.flow_at(potential), volume) if guess.flow is None else guess.flow
        margin, least_slack = K["warm"] * volume, K["warm"] * typical
    reduced = jnp.where(problem.is_open, problem.cost - problem.graph.tension(potential), 0)
    slack = jnp.maximum(reduced + h.marginal(flow + margin), 0) + least_slack
    flow += margin * least_slack / slack
    return _Point(flow, h.marginal(flow), slack, potential)
