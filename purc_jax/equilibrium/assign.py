"""The entry point: check the input, find the equilibrium, and report failures."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._jax.closures import Snapshot
from .._jax.elementwise import Values, as_float, converted
from .._jax.host import shaped
from .._jax.parameters import fixed, float_type, is_traced, parameter, require
from .._jax.processes import Team
from .._jax.rows import map_arrays
from ..demand import Cost, LinearCost, Trips
from ..errors import InputError, SolveError, Status
from ..load.travelers import Travelers
from ..network import Network
from ..perturbations import AbstractPerturbation
from ..solvers import AbstractSolver, checked_solver
from ..solvers.failures import FLOAT32_HINT, Failures, guard, marked
from ..solvers.problem import checked_graph
from .congestion import Congestion, Group
from .derivative import solve_congestion
from .monitor import Monitor
from .newton import Outcome, Settings
from .population import Resources

PerLink = Float[Array, " links"]
Results = TypeVar("Results")
MEMORY = 1e9  # bytes; the process then stays below 2 GB
SILENT = Monitor()


def _as_cost(cost: Cost) -> LinearCost | Array:
    return cost if isinstance(cost, LinearCost) else parameter(cost)


class TravelerClass(eqx.Module):
    """Travelers who pay `weight · link_cost(total flow) + fixed`; `+inf` in `fixed` bars them.

    Attributes:
        fixed: A number, a vector, a `LinearCost`, or an array with a row for each pair.
        weight: The value of time: one for the class, or one for each pair.
    """

    h: AbstractPerturbation
    trips: Trips
    fixed: LinearCost | Float[Array, "*pairs_and_links"] = eqx.field(
        default=0.0, converter=_as_cost
    )
    weight: Float[Values, "*pairs"] = eqx.field(default=1.0, converter=parameter)

    def __check_init__(self) -> None:
        require("a class's weight", self.weight, lambda weight: weight > 0, "positive")


class Equilibrium(eqx.Module):
    """What `equilibrium` returns. The first four fields are differentiable.

    Attributes:
        flow: Total flow on each link.
        cost: `link_cost(flow)`.
        class_flows: Each class's flows at those costs.
        welfare: Minus the travelers' total value, each one's divided by their weight. Tolls count
            as a cost, and their revenue is not added.
        residual: `Σ|flow − load(cost(flow))| / Σ flow`.
        steps: Newton steps taken.
        converged: Whether every traveler was solved and the residual is within the tolerance.
        history: The residual after each step, from step 0; NaN past the last.
        unreachable_volume: Trips that cannot be routed.
    """

    flow: PerLink
    cost: PerLink
    class_flows: Float[Array, "classes links"]
    welfare: Float[Array, ""]
    residual: Float[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    history: Float[Array, " max_steps+1"]
    unreachable_volume: Float[Array, ""]


def equilibrium(
    net: Network,
    link_cost: Callable[[PerLink], PerLink],
    h: AbstractPerturbation | None = None,
    trips: Trips | None = None,
    *,
    classes: Sequence[TravelerClass] | None = None,
    init: Equilibrium | Float[ArrayLike, " links"] | None = None,
    tol: float | None = None,
    max_steps: int = 100,
    solver: AbstractSolver | None = None,
    skip_unreachable: bool = False,
    throw: bool = True,
    progress: Callable[[int, float], None] | None = None,
    monitor: Monitor | None = None,
    memory: float = MEMORY,
    mesh: Mesh | None = None,
) -> Equilibrium:
    """Find the link flows whose costs make the travelers choose those flows.

    Args:
        net: The network.
        link_cost: A `BPR`, or any JAX function or module that maps the flow of each link to its
            cost and does not decrease. Its dtype is that of the results. It is read anew at
            each call, and new values in it compile nothing.
        h, trips: The travelers, if they are one class.
        classes: In their place, several classes that share the congestion.
        init: An earlier equilibrium, or link flows, to start from.
        tol: For the residual: by default 1e-8 in float64 and 1e-4 in float32.
        max_steps: The most Newton steps.
        solver: The solver for each traveler.
        skip_unreachable: Leave out the trips that cannot be routed.
        throw: Whether a failure raises. If not, see `converged`.
        progress: Called with each step's number and residual. Under `jit` it must not use JAX.
        monitor: Is told each step's flows too, and the progress within a step.
        memory: The bytes that a process may keep of its travelers' flows, here and in derivatives.
            What does not fit is solved again, which takes longer and gives the same result.
        mesh: Splits the travelers over the processes that own its devices.
    """
    if classes is None and h is not None and trips is not None:
        classes = [TravelerClass(h, trips)]
    elif not classes or h is not None or trips is not None:
        raise InputError("give either h and trips, or classes")
    if max_steps < 1 or (tol is not None and not tol > 0):
        raise InputError(f"max_steps and tol must be positive, not {max_steps} and {tol}")
    if not memory >= 0:
        raise InputError(f"memory must be a number of bytes, not {memory}")
    model = _congestion(net, link_cost, classes)
    start = init.flow if isinstance(init, Equilibrium) else init
    start = converted(np.zeros(net.num_links) if start is None else start, model.dtype)
    if start.shape != (net.num_links,):
        raise InputError(f"init needs one flow a link, but has shape {start.shape}")
    tol = tol or (1e-8 if model.dtype == jnp.float64 else 1e-4)

    resources = Resources(checked_solver(solver), float(memory), Team(mesh), monitor or SILENT)
    settings = Settings(resources, float(tol), max_steps, progress)
    found = solve_congestion(settings, model, fixed(start))
    failures = [
        pairs.failures(travelers.od, travelers.volume, skip_unreachable)
        for (travelers, _), pairs in zip(model.groups, found.pairs, strict=True)
    ]
    welfare, unreachable, converged = _summary(model, found, failures, tol)
    parts = *found[:3], welfare, found.residual, found.steps, converged
    if throw:
        for own in failures:
            parts = guard(net.graph, own, parts)
        parts = _unless_stopped_short(parts, converged, found.steps, found.residual)
    return Equilibrium(*parts, found.history, unreachable)


def _unless_stopped_short(
    results: Results, converged: Array, steps: Array, residual: Array
) -> Results:
    message = (
        "the equilibrium did not converge; raise max_steps or tol, or pass throw=False for the "
        "last flows. A small scale takes more steps: start from the flows of a larger one."
    )
    message += FLOAT32_HINT if residual.dtype == jnp.float32 else ""
    if is_traced(converged):
        return marked(results, eqx.error_if(jnp.ones((), residual.dtype), ~converged, message))
    if not converged:
        where = "" if is_traced(residual) else f" at residual {residual:.1e}"
        raise SolveError(f"after {steps} steps{where}, {message}")
    return results


def _congestion(
    net: Network, link_cost: Callable[[PerLink], PerLink], classes: Sequence[TravelerClass]
) -> Congestion:
    links = checked_graph(net).num_links
    if not callable(link_cost):
        raise InputError("link_cost must be a function of the link flows, such as purc.BPR")
    try:
        free = jax.eval_shape(lambda: as_float(link_cost(jnp.broadcast_to(0.0, (links,)))))
    except (TypeError, ValueError) as error:
        if "broadcast" not in str(error):
            raise
        raise InputError(f"link_cost does not fit the {links} links: {error}") from None
    if free.shape != (links,):
        raise InputError(f"link_cost must give one cost a link, but gives shape {free.shape}")
    dtype, groups = float_type(free.dtype), []
    for own in classes:
        cost = own.fixed
        if not isinstance(cost, LinearCost) and not cost.ndim:
            cost = LinearCost(np.zeros((links, 0)), np.zeros(0), cost)
        travelers = Travelers.build(net, cost, own.h, own.trips, dtype)
        if own.weight.shape not in ((), (len(travelers),)):
            raise InputError(
                f"a class needs one weight, or one for each of its {len(travelers)} pairs, but "
                f"the weights have shape {own.weight.shape}"
            )
        groups.append(Group(travelers, converted(own.weight, dtype)))
    snapshot = Snapshot.of(link_cost, shaped(dtype, links))
    model = Congestion(snapshot, tuple(groups))

    volumes = [group.travelers.volume for group in groups]
    if not is_traced(snapshot, volumes):
        everyone = sum(np.asarray(volume).sum() for volume in volumes)
        empty, full = (model.cost_and_slope(np.full((1, links), at))[0] for at in (0, everyone))
        if len(falls := np.flatnonzero(full < empty)):
            link = net.graph.describe_link(falls[0])
            raise InputError(f"the cost of {link} falls as its flow rises")
    return model


def _summary(
    model: Congestion, found: Outcome, failures: list[Failures], tol: float
) -> tuple[Array, Array, Array]:
    """The welfare, the unreachable volume and convergence; in NumPy if that is possible."""
    parts = model.groups, found.pairs, found.residual
    xp = jnp if is_traced(parts) else np
    groups, pairs, residual = map_arrays(xp.asarray, parts)
    welfare = unreachable = xp.zeros((), model.dtype)
    for (travelers, weight), own in zip(groups, pairs, strict=True):
        welfare = (
            welfare - (travelers.volume / weight * xp.where(own.status == 0, own.value, 0)).sum()
        )
        stranded = own.status == Status.UNREACHABLE.value
        unreachable = unreachable + xp.where(stranded, travelers.volume, 0).sum()
    converged = (residual <= tol) & ~xp.concatenate([own.status for own in failures]).any()
    return (
        converted(welfare, model.dtype),
        converted(unreachable, model.dtype),
        converted(converged, bool),
    )
