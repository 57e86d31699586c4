"""Newton's method for `flow = load(cost(flow))`.

The equilibrium maximises a concave function of the link costs: the travelers' total value less
`∫ flow d(cost)`. A line search on that function makes the method converge from any start.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.host import host_call, shaped
from ..errors import Status
from ..load.loading import Loading, loading_shapes
from ..solvers import AbstractSolver
from .krylov import solve_linearised
from .market import Handles, Market, PerLink, close_fleets

SHORTEST_STEP = 1e-9


class Settings(NamedTuple):
    solver: AbstractSolver
    tol: float
    max_steps: int
    progress: Callable[[int, float], None] | None


class Outcome(NamedTuple):
    flow: PerLink
    loadings: tuple[Loading, ...]
    residual: Float[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, " max_steps+1"]


class _State(NamedTuple):
    best: Outcome
    direction: PerLink
    length: Float[Array, ""]
    handles: Handles
    finished: Bool[Array, ""]


def outcome_shapes(market: Market, settings: Settings) -> Any:
    graph, dtype = market.graph, market.groups[0].volume.dtype
    loadings = tuple(loading_shapes(graph, dtype, len(group.volume)) for group in market.groups)
    parts: list[Any] = [shaped(dtype, graph.num_links), loadings, shaped(dtype), shaped(jnp.int32)]
    parts.append(shaped(dtype, settings.max_steps + 1))
    return Outcome(*parts)


def find_equilibrium(platform: str, settings: Settings, market: Market, start: PerLink) -> Outcome:
    def try_step(state: _State) -> _State:
        best = state.best
        flow = jnp.maximum(best.flow + state.length * state.direction, 0)
        loadings, handles = market.load(platform, settings.solver, flow, state.handles)
        residual, steps = _residual(flow, loadings), best.steps + 1
        trial = Outcome(flow, loadings, residual, steps, best.history.at[steps].set(residual))
        gain, promised, noise = _gain(market, best, trial)
        good = jnp.where(promised > noise, gain > 1e-4 * promised, residual < best.residual)
        good = (steps == 0) | (good & ~_has_failed(loadings))

        def accept() -> _State:
            done = (
                ~(residual > settings.tol) | (steps >= settings.max_steps) | _has_failed(loadings)
            )
            # Far from the solution a rough direction will do. A zero right side costs nothing.
            tol = jnp.clip(jnp.maximum(residual**0.5, settings.tol / residual) / 10, 1e-5, 0.02)
            excess = jnp.where(done, 0, _total(loadings) - flow)
            used = _report(platform, settings, handles, steps, residual)
            direction, _, used = solve_linearised(platform, market, flow, used, excess[None], tol)
            length = jnp.minimum(4 * state.length, 1)
            return _State(trial, direction[0], length, used, done)

        def shorten() -> _State:
            parabola = jnp.nan_to_num(promised / (2 * (promised - gain)))
            length = state.length * jnp.clip(parabola, 0.25, 0.5)
            return _State(best, state.direction, length, handles, length < SHORTEST_STEP)

        return jax.lax.cond(good, accept, shorten)

    blank = jax.tree.map(jnp.zeros_like, outcome_shapes(market, settings))
    first = blank._replace(flow=start, steps=blank.steps - 1, history=blank.history + jnp.nan)
    state = _State(
        first, 0 * start, blank.residual + 1, market.open_fleets(platform), jnp.array(False)
    )
    state = jax.lax.while_loop(lambda state: ~state.finished, try_step, state)
    close_fleets(platform, state.handles)
    return state.best


def _total(loadings: tuple[Loading, ...]) -> PerLink:
    return jnp.stack([loading.flow for loading in loadings]).sum(0)


def _residual(flow: PerLink, loadings: tuple[Loading, ...]) -> Float[Array, ""]:
    gap = jnp.abs(flow - _total(loadings)).sum()
    return jnp.where(flow.any(), gap / flow.sum(), gap > 0)


def _has_failed(loadings: tuple[Loading, ...]) -> Bool[Array, ""]:
    status = jnp.concatenate([loading.pairs.status for loading in loadings])
    return ((status != 0) & (status != Status.UNREACHABLE.value)).any()


def _gain(market: Market, old: Outcome, new: Outcome) -> tuple[Array, Array, Array]:
    """The objective's rise, the rise that its gradient promised, and the size of its rounding."""
    value, size = jnp.zeros_like(old.residual), jnp.zeros_like(old.residual)
    for group, before, after in zip(market.groups, old.loadings, new.loadings, strict=True):
        share = jnp.where(before.pairs.status == 0, group.volume / group.weight, 0)
        counted = share > 0
        value += jnp.where(counted, share * (after.pairs.value - before.pairs.value), 0).sum()
        size += jnp.where(counted, share * jnp.abs(before.pairs.value), 0).sum()

    nodes, weights = np.polynomial.legendre.leggauss(8)
    move = new.flow - old.flow
    flows = old.flow + jnp.asarray((nodes[:, None] + 1) / 2, move.dtype) * move
    integrand = (flows * jax.vmap(market.slope)(flows) * move).sum(1)
    integral = (jnp.asarray(weights / 2, move.dtype) * integrand).sum()
    rise = jnp.nan_to_num(market.cost(new.flow) - market.cost(old.flow), posinf=0)
    promised = ((_total(old.loadings) - old.flow) * rise).sum()
    return value - integral, promised, 100 * jnp.finfo(move.dtype).eps * size


def _report(
    platform: str, settings: Settings, handles: Handles, steps: Array, residual: Array
) -> Handles:
    progress = settings.progress
    if progress is None:
        return handles

    def tell(out: np.ndarray, handles: np.ndarray, steps: np.ndarray, residual: np.ndarray) -> None:
        out[:] = handles
        progress(int(steps), float(residual))

    return host_call(platform, tell, shaped(jnp.int32, len(handles)), handles, steps, residual)
