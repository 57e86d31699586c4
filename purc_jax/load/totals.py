"""Total link flows of a trip table, in bounded memory and differentiable."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, ArrayLike, Float, Int

from .._jax.batching import Context, batch_call, one_by_one
from .._jax.elementwise import dot
from ..demand import OD, Trips
from ..errors import InputError, Status
from ..network import Network
from ..perturbations import AbstractPerturbation
from ..solve.derivative import partial_jvp
from ..solve.traveler import checked_solver, solve_problem, tuned_first
from ..solvers import AbstractSolver
from ..solvers.problem import Problem, checked_model, positions
from ..solvers.solution import Failures, guard, is_traced
from .loading import Loading, PerPair, load_table, loading_shapes

CHUNK_ENTRIES = 2**21  # dense flows that a derivative holds at a time


class LoadReport(eqx.Module):
    """What `load_report` returns.

    Attributes:
        flow: Total flow on each link.
        value: The least cost of each pair: 0 if intrazonal, +inf if unreachable.
        status: Each pair's `Status` code.
        intrazonal_volume: Trips that end where they start, and load nothing.
        unreachable_volume: Trips that cannot be routed, and load nothing.
    """

    flow: Float[Array, " links"]
    value: Float[Array, " pairs"]
    status: Int[Array, " pairs"]
    intrazonal_volume: Float[Array, ""]
    unreachable_volume: Float[Array, ""]


def load(
    net: Network,
    cost: Float[ArrayLike, " links"],
    h: AbstractPerturbation,
    trips: Trips,
    *,
    solver: AbstractSolver | None = None,
    skip_unreachable: bool = False,
    mesh: Mesh | None = None,
) -> Float[Array, " links"]:
    """The total flow on each link. Memory does not grow with the pairs beyond the table itself.

    It is differentiable to any order in costs, the perturbation's parameters and trip volumes.
    A failed trip raises, as in `solve`. With `skip_unreachable`, trips that cannot be routed load
    nothing and a warning gives their volume; under `jit`, read it from `load_report`. A `mesh`
    splits the travelers over its devices, which may belong to several processes.
    """
    report = load_report(
        net, cost, h, trips, solver=solver, skip_unreachable=skip_unreachable, mesh=mesh
    )
    if skip_unreachable and not is_traced(report) and report.unreachable_volume:
        volume = float(report.unreachable_volume)
        warnings.warn(f"skipped unreachable trips with a volume of {volume:g}", stacklevel=2)
    return report.flow


def load_report(
    net: Network,
    cost: Float[ArrayLike, " links"],
    h: AbstractPerturbation,
    trips: Trips,
    *,
    solver: AbstractSolver | None = None,
    skip_unreachable: bool = False,
    mesh: Mesh | None = None,
    throw: bool = True,
) -> LoadReport:
    """`load`, with each pair's value and status. With `throw=False` failed pairs load nothing."""
    table, volume = checked_table(net, cost, h, trips)
    run, solver = partial(_load, table, volume, mesh=mesh), checked_solver(solver)
    if mesh is not None or is_traced(table, volume, jax.device_put(0)):
        flow, pairs = run(solver)
    else:
        flow, pairs = tuned_first(run, lambda found: found.pairs.status, solver, table)
    od: Any = table.demand
    unreachable = pairs.status == Status.UNREACHABLE.value
    mark = guard(net.graph, trip_failures(table, volume, pairs, skip_unreachable)) if throw else 1
    skipped = (
        jnp.where(mask, volume, 0).sum() * mark
        for mask in (od.origin == od.destination, unreachable)
    )
    return LoadReport(flow * mark, pairs.value * mark, pairs.status, *skipped)


def skim(
    net: Network,
    cost: Float[ArrayLike, " links"],
    h: AbstractPerturbation,
    ods: OD,
    attributes: Mapping[str, Float[ArrayLike, " links"]] | None = None,
    *,
    solver: AbstractSolver | None = None,
) -> dict[str, Float[Array, " pairs"]]:
    """Each pair's `"value"`, and the expected sum along its route of each of `attributes`.

    An unreachable pair has value +inf and NaN attributes, and an intrazonal one zeros.
    """
    columns = {name: jnp.asarray(values) for name, values in (attributes or {}).items()}
    for name, values in columns.items():
        if values.shape != (net.num_links,) or name == "value":
            raise InputError(
                f"attribute '{name}' needs one entry a link, and a name other than 'value'"
            )
    trips = Trips(ods, np.ones(np.shape(ods.origin)))
    table, volume = checked_table(net, cost, h, trips)
    pairs, sums = _skim(table, volume, checked_solver(solver), columns)
    unreachable = pairs.status == Status.UNREACHABLE.value
    mark = guard(net.graph, trip_failures(table, volume, pairs, skip_unreachable=True))
    sums = {name: jnp.where(unreachable, jnp.nan, sums[name] * mark) for name in columns}
    return {"value": pairs.value * mark, **sums}


def checked_table(
    net: Network, cost: ArrayLike, h: AbstractPerturbation, trips: Trips
) -> tuple[Problem, Float[Array, " pairs"]]:
    """A problem whose demand is the table's batch of pairs, and their volumes."""
    cost, h = checked_model(net, cost, h)
    if not isinstance(trips, Trips):
        raise InputError(f"trips must be purc.Trips(od, volume), not {type(trips).__name__}")
    if not is_traced(trips.volume):
        values = np.ravel(trips.volume)
        if len(bad := np.flatnonzero(~np.isfinite(values) | (values < 0))):
            raise InputError(
                f"volumes must be finite and not negative, but pair {bad[0]} has {values[bad[0]]}"
            )
    od = jax.tree.map(jnp.ravel, positions(trips.od))
    return Problem(net.graph, cost, h, od), jnp.asarray(trips.volume, cost.dtype).ravel()


def trip_failures(
    table: Problem, volume: Array, pairs: PerPair, skip_unreachable: bool
) -> Failures:
    """A pair that nobody travels may be unreachable."""
    excused = (pairs.status == Status.UNREACHABLE.value) & (skip_unreachable | (volume == 0))
    status = jnp.where(excused, 0, pairs.status)
    status = jnp.where((volume >= 0) & (volume < jnp.inf), status, Status.NON_FINITE_INPUT.value)
    od: Any = table.demand
    return Failures(status, pairs.culprit, pairs.residual, od)


@eqx.filter_jit
def _load(table: Problem, volume: Array, solver: AbstractSolver, mesh: Mesh | None) -> Loading:
    if mesh is None:
        return differentiable_load((table, volume), solver=solver)
    axes, count = mesh.axis_names, len(volume)
    model, static = eqx.partition((table.cost, table.h), eqx.is_array)
    # The padding is intrazonal, and dealing pairs out in turn evens the devices' work.
    share = -(-count // mesh.size)
    hands = jax.tree.map(
        lambda part: jnp.pad(part, (0, share * mesh.size - count)).reshape(share, mesh.size).T,
        (table.demand, volume),
    )

    def on_device(model: Any, hands: Any) -> Loading:
        od, volume = jax.tree.map(lambda part: part[jax.lax.axis_index(axes)], hands)
        cost, h = eqx.combine(model, static)
        flow, pairs = differentiable_load(
            (Problem(table.graph, cost, h, od), volume), solver=solver
        )
        everyone = jax.tree.map(
            lambda part: jax.lax.all_gather(part, axes).T.ravel()[:count], pairs
        )
        return Loading(jax.lax.psum(flow, axes), everyone)

    whole = PartitionSpec()
    automatic = Mesh(mesh.devices, axes)
    sharded = jax.shard_map(
        on_device, mesh=automatic, in_specs=whole, out_specs=whole, check_vma=False
    )
    return sharded(model, hands)


@eqx.filter_custom_jvp
def differentiable_load(inputs: tuple[Problem, Array], *, solver: AbstractSolver) -> Loading:
    table, volume = inputs
    shapes = loading_shapes(table.graph, volume.dtype, len(volume))
    return batch_call(_load_rows, shapes, solver, table, volume)


def _load_rows(context: Context, solver: AbstractSolver, table: Problem, volume: Array) -> Loading:
    run = partial(load_table, context.platform, solver)
    return one_by_one(lambda *args: run(*args)[0], context.size, table, volume)


@differentiable_load.def_jvp
def _load_jvp(primals: tuple, changes: tuple, *, solver: AbstractSolver) -> tuple[Loading, Any]:
    """Differentiate the same sum, written with `solve`."""
    (inputs,) = primals

    def in_chunks(table: Problem, volume: Array) -> tuple[Array, Array]:
        flow, pairs, _ = _scan_chunks(table, volume, solver, {})
        return flow, pairs.value

    d_flow, d_value = partial_jvp(in_chunks, inputs, changes[0])
    unchanged: Any = None
    return differentiable_load(inputs, solver=solver), Loading(
        d_flow, PerPair(d_value, *[unchanged] * 3)
    )


@eqx.filter_jit
def _skim(
    table: Problem, volume: Array, solver: AbstractSolver, columns: dict[str, Array]
) -> tuple[PerPair, dict[str, Array]]:
    return _scan_chunks(table, volume, solver, columns)[1:]


def _scan_chunks(
    table: Problem, volume: Array, solver: AbstractSolver, columns: dict[str, Array]
) -> tuple[Array, PerPair, dict[str, Array]]:
    """Total flow and per-pair results from dense solves. A reverse pass solves each chunk again."""
    count = len(volume)
    chunks = max(-(-count // max(CHUNK_ENTRIES // table.graph.num_links, 8)), 1)
    size = max(-(-count // chunks), 1)

    def solve_pair(od: OD) -> tuple[Array, PerPair]:
        found = solve_problem(Problem(table.graph, table.cost, table.h, od), None, solver, False)
        travels = od.origin != od.destination
        results = PerPair(found.value, found.residual, found.status, found.culprit)
        results = jax.tree.map(lambda part: jnp.where(travels, part, 0), results)
        return jnp.where(travels & found.converged, found.flow, 0), results

    @jax.checkpoint
    def add_chunk(total: Array, chunk: tuple[OD, Array]) -> tuple[Array, Any]:
        flows, results = jax.vmap(solve_pair)(chunk[0])
        sums = {
            name: jnp.where(flows > 0, flows * values, 0).sum(1) for name, values in columns.items()
        }
        return total + dot(chunk[1], flows), (results, sums)

    pieces = jax.tree.map(
        lambda part: jnp.pad(part, (0, chunks * size - count)).reshape(chunks, size),
        (table.demand, volume),
    )
    total, per_pair = jax.lax.scan(add_chunk, jnp.zeros(table.cost.shape, volume.dtype), pieces)
    pairs, sums = jax.tree.map(lambda part: part.ravel()[:count], per_pair)
    return total, pairs, sums
