"""What a solve returns, and how its failures are raised."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.batching import Context, batch_call
from .._jax.host import host_call, shaped
from ..demand import OD
from ..errors import InputError, PurcError, SolveError, Status
from ..network.graph import Graph

FLOAT32_HINT = " float32 may be too coarse here: enable jax_enable_x64 and pass float64."


class Solution(eqx.Module):
    """One traveler's result, or a batch of them under `vmap`.

    Attributes:
        flow: The optimal flow on each link; zeros if there is no finite one.
        potential: Optimal node potentials, 0 at the destination. Off the used links they are one
            valid choice among many.
        value: The least value of `cost·x + H(x)`; +inf if unreachable, NaN for faulty input.
        residual: `max |b − A x|`.
        steps: The solver's iterations.
        status: A `Status` code.
        culprit: The link whose cost or perturbation is faulty, else −1. For a faulty entry of a
            demand vector it is `num_links` plus the node's position.
    """

    flow: Float[Array, "*batch links"]
    potential: Float[Array, "*batch nodes"]
    value: Float[Array, "*batch"]
    residual: Float[Array, "*batch"]
    steps: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    culprit: Int[Array, "*batch"]

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        """Whether conservation and optimality hold on the whole network."""
        return self.status == Status.CONVERGED.value


def solution_shapes(graph: Graph, dtype: Any, *batch: int) -> Any:
    floats = [(graph.num_links,), (graph.num_nodes,), (), ()]
    shapes: list[Any] = [shaped(dtype, *batch, *shape) for shape in floats]
    return Solution(*shapes, *[shaped(jnp.int32, *batch)] * 3)


def unsolved(graph: Graph, dtype: Any, size: int) -> Solution:
    blank = jax.tree.map(jnp.zeros_like, solution_shapes(graph, dtype, size))
    return eqx.tree_at(lambda s: s.status, blank, blank.status + Status.NOT_APPLICABLE.value)


class Failures(NamedTuple):
    """What an error message needs to know, for each traveler. `od` is None for a demand vector."""

    status: Array
    culprit: Array
    residual: Array
    od: OD | None

    def error(self, graph: Graph) -> PurcError | None:
        """The error to raise for concrete results, if any."""
        failed = np.flatnonzero(np.asarray(self.status))
        if not len(failed):
            return None
        count, first = np.size(self.status), failed[0]
        code, culprit, residual, od = jax.tree.map(
            lambda values: np.broadcast_to(np.asarray(values).ravel(), count)[first], self
        )
        status = Status(code)
        trip = "the demand"
        if od is not None and status != Status.UNKNOWN_NODE:
            origin, destination = graph.node_ids[od.origin], graph.node_ids[od.destination]
            trip = f"the trip from node {origin} to node {destination}"
        if culprit >= graph.num_links:
            place = f"the demand at node {graph.node_ids[culprit - graph.num_links]}"
        elif culprit < 0:
            place = f"the volume of {trip} is negative, or"
        else:
            place = graph.describe_link(culprit)
            place = f"the cost of {place}" if status == Status.NON_FINITE_INPUT else place
        cause = {
            Status.STEP_LIMIT: f"{trip} did not converge (residual {residual:.1e})",
            Status.UNREACHABLE: f"{trip} cannot be routed: a destination is unreachable",
            Status.NON_FINITE_INPUT: f"{place} is NaN or not finite",
            Status.INVALID_PERTURBATION: f"the perturbation of {place} is invalid",
            Status.UNBALANCED_DEMAND: "the demand is unbalanced",
            Status.UNKNOWN_NODE: f"an origin or destination is outside 0..{graph.num_nodes - 1}",
            Status.NOT_APPLICABLE: f"the solver does not apply to {trip}",
        }[status]
        message = f"{cause}. {status.advice}"
        if status == Status.STEP_LIMIT and residual.dtype == np.float32:
            message += FLOAT32_HINT
        if count > 1:
            message += f" ({len(failed)} of {count} travelers failed; this is number {first}.)"
        solver_failed = status in (Status.STEP_LIMIT, Status.UNREACHABLE, Status.NOT_APPLICABLE)
        return SolveError(message) if solver_failed else InputError(message)


def raise_failures(graph: Graph, failures: Failures) -> None:
    if error := failures.error(graph):
        raise error


def raise_when_run(graph: Graph, failures: Failures) -> Int[Array, ""]:
    """Make a compiled CPU program raise. It calls back only if there is a failure.

    The result is 0, and the check is kept only if an output depends on it.
    """

    def check() -> Array:
        return host_call(
            "cpu", lambda _, found: raise_failures(graph, found), shaped(jnp.int32), failures
        )

    return jax.lax.cond(failures.status.any(), check, lambda: jnp.int32(0))


def guard(graph: Graph, failures: Failures) -> Float[Array, ""]:
    """Raise if a traveler failed, now or when the program runs. Multiply results by the return.

    That is 1, or NaN for a failure on an accelerator, where a compiled program cannot raise.
    """
    failures = jax.lax.stop_gradient(failures)
    if is_traced(failures):
        return batch_call(_guard_rows, shaped(failures.residual.dtype), graph, failures)
    raise_failures(graph, failures)
    return jnp.ones((), failures.residual.dtype)


def _guard_rows(context: Context, graph: Graph, failures: Failures) -> Array:
    if context.platform != "cpu":
        return jnp.where(failures.status.reshape(len(failures.status), -1).any(1), jnp.nan, 1)
    shape = context.size, *failures.status.shape[1:]
    return 1 + raise_when_run(
        graph, jax.tree.map(lambda part: jnp.broadcast_to(part, shape), failures)
    )


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
