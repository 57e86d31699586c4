"""Link flows and skims of a trip table, in bounded memory and differentiable."""

import warnings
from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Int

from .._jax.elementwise import Values, converted
from .._jax.parameters import is_traced
from .._jax.programs import jit
from ..demand import OD, Cost, Trips
from ..errors import InputError, Status
from ..network import Network
from ..perturbations import AbstractPerturbation
from ..solvers import AbstractSolver, checked_solver
from ..solvers.failures import guard
from .dense import Totals
from .totals import totals
from .travelers import Travelers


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
    cost: Cost,
    h: AbstractPerturbation,
    trips: Trips,
    *,
    solver: AbstractSolver | None = None,
    skip_unreachable: bool = False,
    mesh: Mesh | None = None,
) -> Float[Array, " links"]:
    """The total flow on each link. Memory does not grow with the pairs beyond the table itself.

    `cost` is one vector for all, a `LinearCost`, or an array with a row for each pair.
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
    cost: Cost,
    h: AbstractPerturbation,
    trips: Trips,
    *,
    solver: AbstractSolver | None = None,
    skip_unreachable: bool = False,
    mesh: Mesh | None = None,
    throw: bool = True,
) -> LoadReport:
    """`load`, with each pair's value and status. With `throw=False` failed pairs load nothing."""
    travelers, solver = Travelers.build(net, cost, h, trips), checked_solver(solver)
    od, volume = travelers.od, travelers.volume
    found = totals(travelers, solver, mesh=mesh)
    skipped = _skipped_volumes(od, volume, found.pairs.status)
    report = LoadReport(found.flow, found.pairs.value, found.pairs.status, *skipped)
    if not throw:
        return report
    return guard(net.graph, found.pairs.failures(od, volume, skip_unreachable), report)


@jit
def _skipped_volumes(od: OD, volume: Values, status: Values) -> list[Array]:
    masks = od.origin == od.destination, status == Status.UNREACHABLE.value
    return [jnp.where(mask, volume, 0).sum() for mask in masks]


def skim(
    net: Network,
    cost: Cost,
    h: AbstractPerturbation,
    ods: OD,
    attributes: Mapping[str, Float[ArrayLike, " links"]] | None = None,
    *,
    solver: AbstractSolver | None = None,
    mesh: Mesh | None = None,
) -> dict[str, Float[Array, " pairs"]]:
    """Each pair's `"value"`, and the expected sum along its route of each of `attributes`.

    An unreachable pair has value +inf and NaN attributes, and an intrazonal one zeros.
    A `mesh` splits the pairs over its devices, as in `load`.
    """
    travelers, attributes = Travelers.one_each(net, cost, h, ods), attributes or {}
    for name, values in attributes.items():
        if np.shape(values) != (net.num_links,) or name == "value":
            raise InputError(
                f"attribute '{name}' needs one entry a link, and a name other than 'value'"
            )
    columns = [converted(values, travelers.volume.dtype) for values in attributes.values()]
    found = totals(travelers, checked_solver(solver), _stacked(columns) if columns else None, mesh)
    failures = found.pairs.failures(travelers.od, travelers.volume, skip_unreachable=True)
    skims = guard(net.graph, failures, [found.pairs.value, *_unless_unreachable(found)])
    return dict(zip(["value", *attributes], skims, strict=True))


@jit
def _stacked(columns: list[Array]) -> Array:
    return jnp.stack(columns, axis=1)


@jit
def _unless_unreachable(found: Totals) -> list[Array]:
    unreachable = found.pairs.status == Status.UNREACHABLE.value
    return [jnp.where(unreachable, jnp.nan, sums) for sums in found.sums.T]
