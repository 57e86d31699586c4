"""Losses as pure functions of the link costs, for any cost model and any optimizer."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..demand import OD, Routes, Trips
from ..errors import InputError
from ..load.totals import load
from ..network import Network
from ..perturbations import AbstractPerturbation
from ..solve.traveler import solve
from ..solvers import AbstractSolver
from ..solvers.solution import Solution


def fenchel_young_loss(
    net: Network,
    cost: Float[ArrayLike, "*trips links"],
    h: AbstractPerturbation,
    routes: Routes,
    *,
    solver: AbstractSolver | None = None,
) -> Float[Array, ""]:
    """The weighted mean of `c·y − p(c)`: each route's cost less its traveler's optimal value.

    It is convex in the costs, which may have a row a trip. Its gradient `y − x` has mean zero
    at the true costs. That does not hold for the parameters of `h`: learn those with `flow_loss`.
    """
    value = _solve_each(net, cost, h, routes.od, solver).value
    return jnp.average(routes.total(cost) - value, weights=routes.weight)


def flow_loss(
    net: Network,
    cost: Float[ArrayLike, "*pairs links"],
    h: AbstractPerturbation,
    ods: OD,
    observed: Float[ArrayLike, "pairs links"],
    *,
    weight: Float[ArrayLike, " pairs"] | None = None,
    solver: AbstractSolver | None = None,
) -> Float[Array, ""]:
    """The weighted mean over pairs of the squared distance to their flows; NaN is not observed."""
    flow = _solve_each(net, cost, h, ods, solver).flow
    return jnp.average(_squared_errors(flow, observed).sum(1), weights=weight)


def count_loss(
    net: Network,
    cost: Float[ArrayLike, " links"],
    h: AbstractPerturbation,
    trips: Trips,
    counts: Float[ArrayLike, " links"],
    *,
    solver: AbstractSolver | None = None,
) -> Float[Array, ""]:
    """The mean squared error of total flow on the counted links. Others have the count NaN."""
    errors = _squared_errors(load(net, cost, h, trips, solver=solver), counts)
    return errors.sum() / (~jnp.isnan(counts)).sum()


def _solve_each(
    net: Network, cost: ArrayLike, h: AbstractPerturbation, ods: OD, solver: AbstractSolver | None
) -> Solution:
    cost = jnp.asarray(cost)
    if cost.shape[:-1] not in ((), (len(ods),)):
        raise InputError(f"cost has shape {cost.shape}, but there are {len(ods)} travelers")
    axes = 0 if cost.ndim == 2 else None, 0
    return jax.vmap(lambda cost, od: solve(net, cost, h, od, solver=solver), axes)(cost, ods)


def _squared_errors(predicted: Array, observed: ArrayLike) -> Array:
    observed = jnp.asarray(observed)
    if observed.shape != predicted.shape:
        raise InputError(f"the observations have shape {observed.shape}, not {predicted.shape}")
    return jnp.where(jnp.isnan(observed), 0, predicted - jnp.nan_to_num(observed)) ** 2
