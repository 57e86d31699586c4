"""Derivatives of the equilibrium, from `flow = load(cost(flow))` and not from the iterations."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jax.batching import Context, batch_call, one_by_one
from ..load.loading import Loading, PerPair
from ..load.totals import differentiable_load
from ..solve.derivative import partial_jvp
from ..solvers import AbstractSolver
from .krylov import solve_linearised
from .market import Market, PerLink, close_fleets
from .newton import Outcome, Settings, find_equilibrium, outcome_shapes


@eqx.filter_custom_jvp
def solve_market(market: Market, start: PerLink, *, settings: Settings) -> Outcome:
    return batch_call(_solve_rows, outcome_shapes(market, settings), settings, market, start)


def _solve_rows(context: Context, settings: Settings, market: Market, start: Array) -> Outcome:
    return one_by_one(
        partial(find_equilibrium, context.platform, settings), context.size, market, start
    )


@solve_market.def_jvp
def _market_jvp(primals: tuple, changes: tuple, *, settings: Settings) -> tuple[Outcome, Any]:
    market, change, solver = primals[0], changes[0], settings.solver
    outcome = solve_market(*primals, settings=settings)
    flow, constants = outcome.flow, eqx.filter(primals[0], eqx.is_inexact_array)

    def choices(market: Market, flow: PerLink) -> list[tuple[PerLink, Array]]:
        cost = market.cost(flow)
        inputs = [(group.facing(cost), group.volume) for group in market.groups]
        loadings = [differentiable_load(own, solver=solver) for own in inputs]
        return [(loading.flow, loading.pairs.value) for loading in loadings]

    def response(d_market: Any, d_flow: PerLink | None) -> list[tuple[PerLink, Array]]:
        return partial_jvp(choices, (market, flow), (d_market, d_flow))

    def total(responses: list[tuple[PerLink, Array]]) -> PerLink:
        return jnp.stack([d_flow for d_flow, _ in responses]).sum(0)

    def inverse(transposed: bool, _: object, right: PerLink) -> PerLink:
        fixed = eqx.combine(jax.lax.stop_gradient(constants), market), jax.lax.stop_gradient(flow)
        return batch_call(_inverse_rows, right, solver, transposed, fixed, right)

    d_flow = jax.lax.custom_linear_solve(
        lambda d_flow: d_flow - total(response(None, d_flow)),
        total(response(change, None)),
        partial(inverse, False),
        partial(inverse, True),
    )
    unchanged: Any = None
    d_loadings = tuple(
        Loading(d_own, PerPair(d_value, *[unchanged] * 3))
        for d_own, d_value in response(change, d_flow)
    )
    return outcome, Outcome(d_flow, d_loadings, *[unchanged] * 3)


def _inverse_rows(
    context: Context,
    solver: AbstractSolver,
    transposed: bool,
    at: tuple[Market, Array],
    right: Array,
) -> Array:
    """One loading serves all the right sides that share an equilibrium."""

    def solve(at: tuple[Market, PerLink], right: Array) -> Array:
        (market, flow), platform = at, context.platform
        _, handles = market.load(platform, solver, flow, market.open_fleets(platform))
        tol = jnp.asarray(1e-12 if flow.dtype == jnp.float64 else 1e-7)
        solutions, reached, handles = solve_linearised(
            platform, market, flow, handles, right, tol, transposed
        )
        close_fleets(platform, handles)
        return jnp.where(reached, solutions, jnp.nan)

    if all(len(leaf) == 1 for leaf in jax.tree.leaves(eqx.filter(at, eqx.is_array))):
        return one_by_one(solve, 1, at, right[None])[0]
    return one_by_one(solve, context.size, at, right[:, None])[:, 0]
