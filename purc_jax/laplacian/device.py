"""The Laplacian solve in pure JAX. The batch is the last axis, so every access is a whole row."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax.batching import Context
from .._jax.elementwise import Values
from .._jax.rows import over_rows
from ..network.graph import Graph
from .conductance import Conductance
from .ordering import ordering
from .schedule import Chunks, schedule


def factorise(
    context: Context,
    graph: Graph,
    conductance: Float[Array, "rows links"],
    ground: Int[Array, " rows"],
) -> tuple[Float[Array, "rows fill"], Float[Array, "rows nodes"]]:
    order, plan, nodes = ordering(graph), schedule(graph), graph.num_nodes
    fill, tiny = order.fill, jnp.finfo(conductance.dtype).tiny

    joins = jnp.where((graph.tail == graph.head)[:, None], 0, conductance.T)
    from_ground, to_ground = graph.tail[:, None] == ground, graph.head[:, None] == ground
    values = jnp.zeros((fill + 2 * nodes + 2, max(len(conductance), len(ground))), joins.dtype)
    values = values.at[-1].set(1)
    values = _add(values, plan.link_slot, jnp.where(from_ground | to_ground, 0, joins))
    values = _add(values, fill + order.head.astype(np.int32), jnp.where(from_ground, joins, 0))
    values = _add(values, fill + order.tail.astype(np.int32), jnp.where(to_ground, joins, 0))

    def mesh(values: Array, first: Array, second: Array, pivot: Array) -> Array:
        return _get(values, first) / jnp.maximum(_get(values, pivot), tiny) * _get(values, second)

    values = _run(plan.eliminate, mesh, values)
    pivot = values[fill + nodes : -2]
    share = values[:fill] / jnp.maximum(_get(pivot, plan.slot_column), tiny)
    return jnp.pad(share, ((0, 1), (0, 0))).T, pivot.T


def _solve(
    context: Context,
    graph: Graph,
    share: Float[Array, "rows fill"],
    pivot: Float[Array, "rows nodes"],
    inflow: Float[Array, "rows nodes"],
) -> Float[Array, "rows nodes"]:
    rank, plan = ordering(graph).rank.astype(np.int32), schedule(graph)
    share, pivot = share.T, jnp.pad(pivot.T, ((0, 1), (0, 0)))

    def passed_on(values: Array, slot: Array, node: Array) -> Array:
        return _get(share, slot) * _get(values, node)

    values = _add(jnp.zeros((graph.num_nodes + 1, context.size), inflow.dtype), rank, inflow.T)
    values = _run(plan.forward, passed_on, values)
    values = jnp.where(pivot > 0, values / pivot, 0)
    return _get(_run(plan.backward, passed_on, values), rank).T


def balance(
    context: Context,
    graph: Graph,
    share: Float[Array, "rows fill"],
    pivot: Float[Array, "rows nodes"],
    inflow: Float[Array, "rows nodes"],
    current: Float[Array, "rows links"],
) -> tuple[Float[Array, "rows nodes"], Float[Array, "rows links"]]:
    potential = _solve(context, graph, share, pivot, inflow - over_rows(graph.net_inflow, current))
    return potential, over_rows(graph.tension, potential)


def potentials(
    context: Context,
    graph: Graph,
    inflow: Float[Array, "rows nodes"],
    conductance: Conductance,
    ground: Int[Array, " rows"],
) -> Float[Array, "rows nodes"]:
    return _solve(context, graph, *factorise(context, graph, conductance.dense, ground), inflow)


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
    potential = potentials(context, graph, needed, conductance, ground)
    return driven + dense * over_rows(graph.tension, potential)


def _get(values: Array, index: Values) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _add(values: Array, index: Values, amounts: Array) -> Array:
    return values.at[index].add(amounts, mode="promise_in_bounds", wrap_negative_indices=False)


def _run(chunks: Chunks, term: Callable[..., Array], values: Array) -> Array:
    def apply(values: Array, chunk: Chunks) -> tuple[Array, None]:
        width = chunk.operands.shape[-1]
        terms = [term(values, *chunk.operands[..., place]) for place in range(width)]
        # Without the barrier XLA may fuse the reads into the update, and copy all of `values`.
        return _add(values, chunk.target, lax.optimization_barrier(sum(terms[1:], terms[0]))), None

    return lax.scan(apply, values, chunks)[0]
