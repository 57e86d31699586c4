"""The equilibrium as a JAX function. Its derivatives come from `flow = load(cost(flow))`."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax.batching import Context, Method, batch_call
from .._jax.closures import Snapshot
from .._jax.derivatives import of_moving_leaves, partial_jvp
from .._jax.host import shaped
from .._jax.parameters import fixed, unchanged
from .._jax.rows import groups, one_row
from ..load.totals import totals
from ..load.travelers import PerPair
from ..solvers import AbstractSolver
from .congestion import Congestion
from .krylov import Linearised
from .monitor import Monitor
from .newton import Outcome, Settings, Trial, find_equilibrium


def solve_congestion(settings: Settings, model: Congestion, start: Array) -> Outcome:
    shapes = Outcome(
        shaped(model.dtype, len(start)),
        shaped(model.dtype, len(start)),
        shaped(model.dtype, len(model.groups), len(start)),
        tuple(PerPair.shapes(model.dtype, len(group.travelers)) for group in model.groups),
        shaped(model.dtype),
        shaped(jnp.int32),
        shaped(model.dtype, settings.max_steps + 1),
    )
    method = Method(host=_fill_rows, use_host="always", jvp=_equilibrium_jvp)
    return batch_call(method, shapes, settings, model, start)


def _fill_rows(
    context: Context, out: Outcome, settings: Settings, model: Congestion, start: np.ndarray
) -> None:
    for row in range(context.size):
        found = find_equilibrium(settings, *one_row((model, start), row))
        for whole, part in zip(jax.tree.leaves(out), jax.tree.leaves(found), strict=True):
            whole[row] = part


def _equilibrium_jvp(args: tuple, changes: tuple) -> tuple[Outcome, Outcome]:
    solver, model, change = args[0].solver, args[1], changes[1]
    outcome = solve_congestion(*args)

    def choices(model: Congestion, flow: Array) -> tuple[Array, list[Array]]:
        cost = jnp.asarray(model.link_cost(flow))
        facing = (replace(group.travelers, cost=group.facing(cost)) for group in model.groups)
        found = [totals(travelers, solver) for travelers in facing]
        return jnp.stack([own.flow for own in found]), [own.pairs.value for own in found]

    def inverse(transposed: bool, _: object, right: Array) -> Array:
        method = Method(host=_fill_inverse, use_host="always")
        return batch_call(method, right, solver, transposed, fixed((model, outcome.flow)), right)

    function, leaves = of_moving_leaves(choices, (model, outcome.flow), (change, outcome.flow))
    response, moved = jax.linearize(function, *leaves)[1], jax.tree.leaves(change)
    d_flow = jax.lax.custom_linear_solve(
        lambda d_flow: d_flow - response(*map(jnp.zeros_like, moved), d_flow)[0].sum(0),
        response(*moved, jnp.zeros_like(outcome.flow))[0].sum(0),
        partial(inverse, False),
        partial(inverse, True),
    )
    d_class_flows, d_values = response(*moved, d_flow)
    d_cost = partial_jvp(
        Snapshot.__call__, (model.link_cost, outcome.flow), (change.link_cost, d_flow)
    )
    still = unchanged(outcome)
    d_pairs = tuple(own._replace(value=d) for own, d in zip(still.pairs, d_values, strict=True))
    return outcome, still._replace(
        flow=d_flow, cost=d_cost, class_flows=d_class_flows, pairs=d_pairs
    )


def _fill_inverse(
    context: Context,
    out: np.ndarray,
    solver: AbstractSolver,
    transposed: bool,
    at: tuple[Congestion, np.ndarray],
    right: np.ndarray,
) -> None:
    """One loading serves all the right sides that share an equilibrium."""
    tol = 1e-12 if out.dtype == np.float64 else 1e-7  # near the rounding of the results
    for (model, flow), rows in groups(at, context.size):
        with model.choices(solver) as choices:
            system = Linearised(model, choices, Trial.at(model, choices, flow).slope, Monitor())
            for row in rows:
                found, reached = system.solve(one_row(right, row).astype(float), tol, transposed)
                out[row] = found if reached else np.nan
