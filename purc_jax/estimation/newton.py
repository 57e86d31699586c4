"""Minimise the Fenchel-Young loss of a linear cost model by Newton's method."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ..demand import Routes, Trips
from ..errors import InputError, SolveError
from ..load.sparse_solve import SparseSolver, distinct_pairs
from ..network import Network
from ..perturbations import AbstractPerturbation
from ..solve.traveler import checked_solver
from ..solvers import AbstractSolver
from ..solvers.problem import checked_model
from .features import FeatureInput, Features
from .fit import Fit, sandwich


def estimate(
    net: Network,
    features: FeatureInput,
    h: AbstractPerturbation,
    routes: Routes,
    *,
    names: Sequence[str] | None = None,
    offset: Float[ArrayLike, "*links"] = 0.0,
    init: Float[ArrayLike, " features"] | None = None,
    tol: float = 1e-13,
    max_steps: int = 100,
    solver: AbstractSolver | None = None,
    throw: bool = True,
    progress: Callable[[int, float], None] | None = None,
) -> Fit:
    """Fit `cost = features @ params + offset` to observed routes. It always works in float64.

    Args:
        net: The network.
        features: An array `(links, k)`, or a mapping from names to columns. With a leading axis of
            types, each trip uses the features of its `routes.traveler_type`.
        h: The perturbation, whose scale sets the unit of the parameters.
        routes: The observations. Standard errors are clustered by `routes.person`, if given.
        names: The features' names, for the table and for messages.
        offset: A known part of the cost; `+inf` closes a link.
        init: Starting parameters. By default, those that make costs most like the scale.
        tol: For the fall in mean loss that Newton's step promises, relative to the scale.
        max_steps: The most Newton steps.
        solver: The solver for each traveler.
        throw: Whether to raise if the steps run out. If not, see `Fit.converged`.
        progress: Called with each step's number and that promised fall.

    Raises:
        IdentificationError: Features are collinear, unidentified, or predict the routes perfectly.
    """
    design = Features.build(net, features, names)
    if init is not None and np.shape(init) != design.unit.shape:  # type: ignore[arg-type]
        raise InputError(f"init needs one value for each of the {len(design.unit)} features")
    with jax.enable_x64(), ExitStack() as stack:
        loss = _Loss(net, design, offset, h, routes, checked_solver(solver), stack)
        point = loss.at(loss.start() if init is None else np.asarray(init) * design.unit)
        curvatures, blocked, converged = [], 0, False
        for steps in range(max_steps + 1):
            hessian, size = loss.curvature()
            curvatures.append((hessian, size))
            ridge = 1e-12 * np.diag(size + 1e-6 / loss.span)
            direction = -np.linalg.solve(hessian + ridge, point.gradient)
            promised = float(-point.gradient @ direction / loss.span)
            if progress is not None:
                progress(steps, promised)
            if (converged := promised <= tol) or steps == max_steps:
                break
            length, blocked = loss.first_length(point.params, direction, blocked)
            point = _line_search(loss, point, direction, length)
        scores = loss.scores()

    # A feature that no predicted route ever met is left to the next test.
    explored, met = (np.sum(part, axis=0) for part in zip(*curvatures, strict=True))
    design.require_identified(explored + np.diag(met == 0), met + (met == 0))
    weighted = scores * loss.weight[:, None]
    if converged:
        # Where the model predicts every route exactly, scores vanish faster than the curvature.
        spread = weighted.T @ scores / loss.span
        ending = "the observed routes perfectly, so the data push it to infinity"
        plural = "together predict the observed routes perfectly, so the data push them to infinity"
        design.require_rank(spread - 1e-5 * hessian, size, 1e-12, plural, f"predicts {ending}")
    elif throw:
        raise SolveError(f"the estimate did not converge in {max_steps} steps; raise max_steps")
    person = None if routes.person is None else np.asarray(routes.person)
    covariance, clusters = sandwich(hessian + ridge, weighted, person)
    covariance /= np.outer(design.unit, design.unit)
    params = point.params / design.unit
    return Fit(
        design.names, params, covariance, converged, steps, point.loss, len(routes), clusters
    )


class _Point(NamedTuple):
    params: np.ndarray
    loss: float
    gradient: np.ndarray


class _Type(NamedTuple):
    """The trips of one traveler type. `pair` gives each one's row in `table`."""

    features: np.ndarray
    trips: np.ndarray
    pair: np.ndarray
    table: SparseSolver


class _Loss:
    """The mean loss and its derivatives. Each distinct traveler is solved once, and warm."""

    def __init__(
        self,
        net: Network,
        design: Features,
        offset: ArrayLike,
        h: AbstractPerturbation,
        routes: Routes,
        solver: AbstractSolver,
        stack: ExitStack,
    ) -> None:
        self.offset = np.asarray(offset, np.float64) + (
            np.zeros(net.num_links) if np.ndim(offset) == 0 else 0
        )
        _, h = checked_model(net, self.offset, h)
        half = jnp.full(net.num_links, 0.5)
        self.spans = 2 * np.asarray(h.marginal(2 * half) - h.marginal(half))
        self.span = float(np.median(self.spans))
        if not np.sum(routes.weight) > 0:
            raise InputError("the routes need a positive total weight")
        self.weight = np.asarray(routes.weight, np.float64) / np.sum(routes.weight)

        uses, kind = routes.matrix(net), _types(routes, len(design.values))
        if len(closed := np.flatnonzero(uses @ (self.offset == np.inf))):
            raise InputError(f"trip {closed[0]} uses a link that the offset closes")
        self.paid = float(self.weight @ (uses @ np.where(self.offset == np.inf, 0, self.offset)))
        self.observed, self.types = np.zeros((len(routes), len(design.unit))), []
        for index in np.unique(kind):
            trips, features = np.flatnonzero(kind == index), design.values[index]
            od, pair = distinct_pairs(routes.od[trips])
            table = SparseSolver(net, h, Trips(od, np.bincount(pair, self.weight[trips])), solver)
            self.types.append(_Type(features, trips, pair, stack.enter_context(table)))
            self.observed[trips] = uses[trips] @ features

    def start(self) -> np.ndarray:
        """Costs as near the scale as can be, while no term of them is negative."""
        from scipy.optimize import nnls

        features = np.concatenate([own.features for own in self.types])
        sign = (features >= 0).all(0) * 1.0 - (features <= 0).all(0)
        return sign * nnls(features * sign, np.tile(self.spans, len(self.types)))[0]

    def at(self, params: np.ndarray) -> _Point:
        gradient = self.weight @ self.observed
        loss = gradient @ params + self.paid
        for own in self.types:
            flow, pairs = own.table.solve(own.features @ params + self.offset)
            loss -= own.table.trips.volume @ pairs.value
            gradient = gradient - flow @ own.features
        return _Point(params, float(loss), gradient)

    def curvature(self) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian at the last point, and what its diagonal would be without conservation."""
        hessian: Any = 0
        size: Any = 0
        for own in self.types:
            fleet = own.table.fleet
            hessian += np.stack([fleet.respond(column) for column in own.features.T]) @ own.features
            size += fleet.conductance() @ own.features**2
        return (hessian + hessian.T) / 2, size

    def scores(self) -> np.ndarray:
        """Each trip's features less their prediction, at the last point."""
        scores = self.observed.copy()
        for own in self.types:
            scores[own.trips] -= (own.table.flows() @ own.features)[own.pair]
        return scores

    def first_length(
        self, params: np.ndarray, direction: np.ndarray, blocked: int
    ) -> tuple[float, int]:
        """A step of sane size that stops short of negative costs, which take the slow solver.

        `blocked` counts such stops in a row. After three, the minimum seems to lie beyond.
        """
        cost = np.concatenate([own.features @ params + self.offset for own in self.types])
        change = np.concatenate([own.features @ direction for own in self.types])
        usual = np.abs(cost[cost < np.inf]).mean() + self.spans.mean()
        length = min(1.0, 3 * usual / np.abs(change).mean())
        room = np.min(cost[change < 0] / -change[change < 0], initial=np.inf)
        if 1e-3 * length < room < length and blocked < 3:
            return 0.9 * room, blocked + 1
        return length, 0


def _types(routes: Routes, count: int) -> np.ndarray:
    if count == 1:
        return np.zeros(len(routes), int)
    if routes.traveler_type is None or np.max(routes.traveler_type) >= count:
        raise InputError(
            f"features for {count} types need each route's traveler_type, below {count}"
        )
    return np.asarray(routes.traveler_type)


def _line_search(loss: _Loss, point: _Point, direction: np.ndarray, length: float) -> _Point:
    rate = point.gradient @ direction
    for _ in range(60):
        try:
            trial = loss.at(point.params + length * direction)
        except SolveError:  # very negative costs can make flows overflow
            length /= 4
            continue
        # By convexity, a slope still downward proves a fall that rounding may hide.
        slope = trial.gradient @ direction
        tiny = -length * rate < 1e-9 * loss.span and slope < -rate
        if slope <= 0 or tiny or trial.loss <= point.loss + 1e-4 * length * rate:
            return trial
        length *= np.clip(rate / (rate - slope), 0.1, 0.5)
    raise SolveError("no step lowers the loss; check the features and the perturbation")
