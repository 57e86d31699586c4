"""Whole solves in pure JAX, for the rows of a batch."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._jax.batching import Context
from .._jax.rows import over_rows
from ..network.graph import Graph
from .conductance import Conductance
from .fronts import Fronts


def potentials(
    context: Context,
    graph: Graph,
    inflow: Float[Array, "rows nodes"],
    conductance: Conductance,
    ground: Int[Array, " rows"],
) -> Float[Array, "rows nodes"]:
    def solve(inflow: Array, conductance: Array, ground: Array) -> Array:
        return Fronts.factorise(graph, conductance, ground).potential(inflow)

    return over_rows(solve, inflow, conductance.dense, ground)


def circulation(
    context: Context,
    graph: Graph,
    force: Float[Array, "rows links"],
    conductance: Conductance,
    ground: Int[Array, " rows"],
) -> Float[Array, "rows links"]:
    dense = conductance.dense
    driven = jnp.where(dense > 0, dense * force, 0)
    needed = -over_rows(graph.net_inflow, driven)
    found = potentials(context, graph, needed, conductance, ground)
    return driven + dense * over_rows(graph.tension, found)
