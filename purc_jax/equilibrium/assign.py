"""The entry point: check the input, find the equilibrium, and report failures."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._jax.elementwise import as_float
from ..demand import Trips
from ..errors import InputError, SolveError, Status
from ..load.totals import checked_table, trip_failures
from ..network import Network
from ..perturbations import AbstractPerturbation
from ..perturbations.base import parameter, require
from ..solve.traveler import checked_solver
from ..solvers import AbstractSolver
from ..solvers.problem import cast
from ..solvers.solution import FLOAT32_HINT, guard, is_traced
from .implicit import solve_market
from .market import Group, Market, PerLink
from .newton import Settings


class TravelerClass(eqx.Module):
    """Travelers who pay `weight · link_cost(total flow) + fixed`; `+inf` in `fixed` bars them."""

    h: AbstractPerturbation
    trips: Trips
    fixed: Float[Array, "*links"] = eqx.field(default=0.0, converter=parameter)
    weight: Float[Array, ""] = eqx.field(default=1.0, converter=parameter)

    def __check_init__(self) -> None:
        require("a class's weight", self.weight, lambda weight: weight > 0, "positive")


class Equilibrium(eqx.Module):
    """What `equilibrium` returns. The first four fields are differentiable.

    Attributes:
        flow: Total flow on each link.
        cost: `link_cost(flow)`.
        class_flows: Each class's flows at those costs.
        welfare: Minus the travelers' total value, each class's divided by its weight. Tolls count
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
) -> Equilibrium:
    """Find the link flows whose costs make the travelers choose those flows.

    Args:
        net: The network.
        link_cost: A `BPR`, or any JAX function or module that maps the flow of each link to its
            cost and does not decrease. Its dtype is that of the results.
        h, trips: The travelers, if they are one class.
        classes: In their place, several classes that share the congestion.
        init: An earlier equilibrium, or link flows, to start from.
        tol: For the residual: by default 1e-8 in float64 and 1e-4 in float32.
        max_steps: The most Newton steps.
        solver: The solver for each traveler.
        skip_unreachable: Leave out the trips that cannot be routed.
        throw: Whether a failure raises. If not, see `converged`.
        progress: Called with each step's number and residual. It must not use JAX.
    """
    if classes is None and h is not None and trips is not None:
        classes = [TravelerClass(h, trips)]
    elif not classes or h is not None or trips is not None:
        raise InputError("give either h and trips, or classes")
    if max_steps < 1 or (tol is not None and not tol > 0):
        raise InputError(f"max_steps and tol must be positive, not {max_steps} and {tol}")
    market = _market(net, link_cost, classes)
    dtype = market.groups[0].volume.dtype
    start: Any = np.zeros(net.num_links) if init is None else getattr(init, "flow", init)
    if np.shape(start) != (net.num_links,):
        raise InputError(f"init needs one flow a link, but has shape {np.shape(start)}")
    start = jax.lax.stop_gradient(jnp.nan_to_num(jnp.asarray(start, dtype), posinf=0))
    tol = tol or (1e-8 if dtype == jnp.float64 else 1e-4)

    settings = Settings(checked_solver(solver), tol, max_steps, progress)
    result, failures = _equilibrium(market, start, settings, skip_unreachable)
    if not throw:
        return result
    mark = jnp.prod(jnp.stack([guard(net.graph, own) for own in failures]))
    message = (
        "the equilibrium did not converge; raise max_steps or tol, or pass throw=False for the "
        "last flows. A small scale takes more steps: start from the flows of a larger one."
    )
    message += FLOAT32_HINT if dtype == jnp.float32 else ""
    if is_traced(result):
        mark = eqx.error_if(jax.lax.stop_gradient(mark), ~result.converged & (mark == 1), message)
    elif not result.converged:
        raise SolveError(f"after {result.steps} steps at residual {result.residual:.1e}, {message}")
    return jax.tree.map(lambda part: part * mark if eqx.is_inexact_array(part) else part, result)


def _market(net: Network, link_cost: Callable, classes: Sequence[TravelerClass]) -> Market:
    if not callable(link_cost):
        raise InputError("link_cost must be a function of the link flows, such as purc.BPR")
    try:
        free = as_float(link_cost(jnp.broadcast_to(0.0, (net.num_links,))))
    except (TypeError, ValueError) as error:
        if "broadcast" not in str(error):
            raise
        raise InputError(f"link_cost does not fit the {net.num_links} links: {error}") from None
    groups = []
    for own in classes:
        if own.fixed.shape not in ((), free.shape) or own.weight.shape:
            raise InputError(
                "a class needs one weight, and a fixed cost for each link or one for all"
            )
        fixed = jnp.broadcast_to(own.fixed, free.shape).astype(free.dtype)
        groups.append(
            Group(*checked_table(net, fixed, own.h, own.trips), own.weight.astype(free.dtype))
        )

    full = link_cost(jnp.zeros_like(free) + sum(group.volume.sum() for group in groups))
    if not is_traced(free, full) and len(falls := np.flatnonzero(full < free)):
        raise InputError(f"the cost of {net.graph.describe_link(falls[0])} falls as its flow rises")
    if not isinstance(link_cost, eqx.Module):
        link_cost = _Closure.of(link_cost, jnp.zeros_like(free))
    return Market(cast(link_cost, free.dtype), tuple(groups))


class _Closure(eqx.Module):
    """A plain function with what it closes over made explicit, so derivatives can reach that."""

    program: Any = eqx.field(static=True)
    constants: list[Array]

    @staticmethod
    def of(function: Callable[[PerLink], PerLink], flow: PerLink) -> "_Closure":
        traced = jax.make_jaxpr(function)(flow)
        return _Closure(traced.jaxpr, list(map(jnp.asarray, traced.consts)))

    def __call__(self, flow: PerLink) -> PerLink:
        return jax.core.eval_jaxpr(self.program, self.constants, flow)[0]


@eqx.filter_jit
def _equilibrium(
    market: Market, start: PerLink, settings: Settings, skip_unreachable: bool
) -> tuple[Equilibrium, list]:
    outcome = solve_market(market, start, settings=settings)
    welfare = unreachable = jnp.zeros((), start.dtype)
    converged, failures = outcome.residual <= settings.tol, []
    for group, (_, pairs) in zip(market.groups, outcome.loadings, strict=True):
        value = jnp.where(pairs.status == 0, pairs.value, 0)
        welfare -= (group.volume * value).sum() / group.weight
        unreachable += jnp.where(pairs.status == Status.UNREACHABLE.value, group.volume, 0).sum()
        failures.append(trip_failures(group.table, group.volume, pairs, skip_unreachable))
        converged &= ~failures[-1].status.any()
    result = Equilibrium(
        outcome.flow,
        market.cost(outcome.flow),
        jnp.stack([loading.flow for loading in outcome.loadings]),
        welfare,
        outcome.residual,
        outcome.steps,
        converged,
        outcome.history,
        unreachable,
    )
    return result, failures
