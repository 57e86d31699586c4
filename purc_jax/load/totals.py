"""A table's totals as a JAX function: sparse on a CPU's host, dense elsewhere, on any devices."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, PyTree

from .._jax.batching import Context, Method, batch_call
from .._jax.elementwise import Values
from .._jax.host import shaped
from .._jax.parameters import is_traced, unchanged
from .._jax.programs import jit
from .._jax.rows import one_by_one, one_row
from ..perturbations import Entropy
from ..solvers import AbstractSolver
from ..solvers.base import ACCELERATOR_ENTRIES
from .block import Block
from .choices import Choices
from .dense import Totals, dense_totals, in_rows_of
from .derivative import SPARSE_CHANGE, Inputs, Outputs, Point, dense_change, serves
from .saved import Saved
from .travelers import PerPair, Travelers


def totals(
    travelers: Travelers,
    solver: AbstractSolver,
    attributes: Float[Array, "links attributes"] | None = None,
) -> Totals:
    """Differentiable to any order. Intrazonal trips, and those that fail, add nothing."""
    none = np.zeros((travelers.graph.num_links, 0), travelers.volume.dtype)
    inputs = Inputs(travelers, none if attributes is None else attributes)
    return _totals(solver, inputs, save=False)[0]


def _totals(solver: AbstractSolver, inputs: Inputs, save: bool) -> tuple[Totals, Saved | None]:
    (travelers, attributes), dtype = inputs, inputs.travelers.volume.dtype
    shapes = Totals(
        shaped(dtype, travelers.graph.num_links),
        shaped(dtype, len(travelers), attributes.shape[1]),
        PerPair.shapes(dtype, len(travelers)),
    )
    are_sparse = not isinstance(travelers.h, Entropy)
    saved = Saved.shapes(travelers, are_sparse) if save else None
    method = Method(
        _dense_rows, _fill_rows, "eager" if _is_pure_jax(solver) else "cpu", _totals_jvp
    )
    return batch_call(method, (shapes, saved), solver, inputs, save)


def _totals_jvp(args: tuple, changes: tuple) -> tuple[tuple[Totals, Saved | None], PyTree]:
    (solver, inputs, save), change = args, changes[1]
    is_sparse = serves(inputs.travelers.h, change.travelers.h) and not _is_pure_jax(solver)
    found, saved = _totals(solver, inputs, save or is_sparse)
    point = Point(solver, inputs, saved)
    if is_sparse:
        shapes = Outputs(found.flow, found.sums, found.pairs.value)
        flow, sums, value = batch_call(SPARSE_CHANGE, shapes, point, change)
    else:
        flow, sums, value = jit(dense_change)(point, change)
    saved = saved if save else None
    moved = Totals(flow, sums, unchanged(found.pairs)._replace(value=value))
    return (found, saved), (moved, unchanged(saved))


def _is_pure_jax(solver: AbstractSolver) -> bool:
    return getattr(solver, "backend", "auto") == "jax"


def _dense_rows(
    context: Context, solver: AbstractSolver, inputs: Inputs, _save: bool
) -> tuple[Totals, Saved | None]:
    entries = None if context.platform == "cpu" else ACCELERATOR_ENTRIES
    found = one_by_one(partial(dense_totals, solver=solver, entries=entries), context.size, *inputs)
    return found, jax.tree.map(lambda _: jnp.int32(-1), context.wanted[1])


def _fill_rows(
    context: Context,
    out: tuple[Totals, Saved | None],
    solver: AbstractSolver,
    inputs: Inputs,
    save: bool,
) -> None:
    used, save = 0, save and any(context.wanted[1])
    for row in range(context.size):
        own, saved = one_row(out, row)
        used = _fill(own, saved if save else None, used, solver, *one_row(inputs, row))


def _fill(
    out: Totals,
    saved: Saved | None,
    used: int,
    solver: AbstractSolver,
    travelers: Travelers,
    attributes: Values,
) -> int:
    """One row of the batch. Returns how many entries of the pool are `used` after it."""
    flow = np.zeros(travelers.graph.num_links)

    def add_up(block: Block) -> tuple[Block, np.ndarray]:
        if attributes.size:
            out.sums[block.rows] = block.by_pair(block.flow[:, None] * attributes[block.link])
        return block, block.by_link(block.flow * block.at_entries(travelers.volume))

    def collect(found: tuple[Block, np.ndarray]) -> None:
        nonlocal used, flow
        flow += found[1]
        used = used if saved is None else saved.put(found[0], used)

    with Choices(travelers, solver) as choices:
        choices.visit(add_up, collect)
    for whole, part in zip((out.flow, *out.pairs), (flow, *choices.pairs), strict=True):
        whole[:] = part
    return used


def sharded_totals(travelers: Travelers, solver: AbstractSolver, mesh: Mesh) -> Totals:
    """`totals`, with the pairs dealt out over all devices of a mesh. Each gets the whole result."""
    if jax.sharding.get_abstract_mesh().empty:
        mesh = Mesh(mesh.devices, mesh.axis_names)
    on_this_cpu = all(d.platform == "cpu" for d in mesh.devices.flat) and not mesh.is_multi_process
    if on_this_cpu and not is_traced(travelers):
        # The host's threads use the same cores, and unlike a program they stop at Ctrl-C.
        return jax.device_put(totals(travelers, solver), NamedSharding(mesh, PartitionSpec()))
    return _on_mesh(travelers, solver, mesh)


@jit
def _on_mesh(travelers: Travelers, solver: AbstractSolver, mesh: Mesh) -> Totals:
    axes, count = mesh.axis_names, len(travelers)
    share = -(-count // mesh.size)
    arrays, static = eqx.partition(travelers, eqx.is_array)

    def on_device(arrays: Travelers) -> Totals:
        # Dealing the pairs out in turn evens the devices' work.
        hand = eqx.combine(arrays, static).map_pairs(
            lambda part: in_rows_of(mesh.size, share, part)[:, jax.lax.axis_index(axes)]
        )
        flow, _, pairs = totals(hand, solver)
        pairs = jax.tree.map(lambda part: jax.lax.all_gather(part, axes).T.ravel()[:count], pairs)
        return Totals(jax.lax.psum(flow, axes), jnp.zeros((count, 0), flow.dtype), pairs)

    whole = PartitionSpec()
    return jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(
        arrays
    )
