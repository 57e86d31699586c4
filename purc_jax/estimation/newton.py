"""Minimise the Fenchel-Young loss of a linear cost model by Newton's method."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._jax.programs import run
from ..demand import Routes, Trips
from ..errors import InputError, SolveError
from ..load.block import Block
from ..load.choices import Choices
from ..load.travelers import Travelers, distinct
from ..network import Network
from ..perturbations import AbstractPerturbation
from ..solvers import AbstractSolver, checked_solver
from .features import FeatureInput, Features
from .fit import Fit, sandwich

# Shares of a link's cost and scale by which it may fall in one step, and the multiple of the mean
# cost by which all may change. With these, fits to both sets of real routes reject no step.
TRUSTED_FALL, TRUSTED_SPAN, TRUSTED_RISE = 0.6, 0.05, 3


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
        features: An array `(links, k)`, or a mapping from names to columns. A column that differs
            from trip to trip is an `Interaction`, or a `LinearCost` if it is a sum of several. With
            a leading axis of types, each trip uses the features of its `routes.traveler_type`.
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
    design = Features.build(net, features, names, routes)
    if init is not None and np.asarray(init).shape != design.unit.shape:
        raise InputError(f"init needs one value for each of the {len(design.unit)} features")
    loss = _Loss(net, design, offset, h, routes, checked_solver(solver))
    with loss.choices:
        point = loss.at(loss.start() if init is None else np.asarray(init) * design.unit)
        curvatures, converged = [], False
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
            point = _line_search(loss, point, direction, loss.first_length(point.params, direction))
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
    ) -> None:
        self.offset = np.asarray(offset, np.float64)
        if self.offset.shape not in ((), (net.num_links,)):
            raise InputError(f"offset needs one entry a link, but has shape {self.offset.shape}")
        self.offset = np.broadcast_to(self.offset, net.num_links)
        if not np.sum(routes.weight) > 0:
            raise InputError("the routes need a positive total weight")
        self.weight = np.asarray(routes.weight, np.float64) / np.sum(routes.weight)

        uses = routes.matrix(net).tocoo()
        if len(closed := np.flatnonzero(uses @ (self.offset == np.inf))):
            raise InputError(f"trip {closed[0]} uses a link that the offset closes")
        self.paid = float(self.weight @ (uses @ np.where(self.offset == np.inf, 0, self.offset)))
        self.observed = np.zeros((len(routes), len(design.unit)))
        np.add.at(self.observed, uses.row, uses.data[:, None] * design.at(uses.row, uses.col))

        first, self.which = distinct(routes.od, design.kind, design.by_traveler)
        self.design, self.extremes = design.of(first), design.extremes()
        self.predicted = np.zeros((len(first), len(design.unit)))
        trips = Trips(routes.od[first], np.bincount(self.which, self.weight))
        with jax.enable_x64():
            self.choices = Choices(Travelers.build(net, self.offset, h, trips), solver, keep=True)
        self.volume = trips.volume
        self.spans = np.asarray(run(_spans, self.choices.travelers.h, np.ones(net.num_links)))
        self.span = float(np.median(self.spans[: net.plain.num_links]))

    def start(self) -> np.ndarray:
        """Costs as near the scale as can be, while no term of them is negative."""
        from scipy.optimize import nnls

        sign = (self.extremes >= 0).all(0) * 1.0 - (self.extremes <= 0).all(0)
        return sign * nnls(self.extremes * sign, np.resize(self.spans, len(self.extremes)))[0]

    def at(self, params: np.ndarray) -> _Point:
        def predict(block: Block) -> None:
            features = self.design.at(block.pair, block.link)
            self.predicted[block.rows] = block.by_pair(block.flow[:, None] * features)

        self.choices.set_costs(self.design.costs(params, self.offset), self.design.kind)
        self.choices.visit(predict)
        self.choices.raise_failures(self.which)
        observed = self.weight @ self.observed
        loss = observed @ params + self.paid - self.volume @ self.choices.pairs.value
        return _Point(params, float(loss), observed - self.volume @ self.predicted)

    def curvature(self) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian at the last point, and what its diagonal would be without conservation."""

        def share(block: Block) -> np.ndarray:
            features = self.design.at(block.pair, block.link)
            weighted = features * block.at_entries(self.volume)[:, None]
            circuits = block.factor()
            responses = [circuits.respond(column)[0] for column in features.T]
            size = np.einsum("e,ej,ej->j", block.conductance, features, weighted)
            return np.vstack([np.einsum("je,ek->jk", responses, weighted), size])

        count = len(self.design.names)
        both = self.choices.sum(share, count + 1, count)
        return (both[:-1] + both[:-1].T) / 2, both[-1]

    def scores(self) -> np.ndarray:
        """Each trip's features less their prediction, at the last point."""
        return self.observed - self.predicted[self.which]

    def first_length(self, params: np.ndarray, direction: np.ndarray) -> float:
        """The share of Newton's step over which its model can be trusted.

        The loss curves more and more as a cost falls toward 0, and then with the link's scale.
        """
        cost = np.abs(self.extremes @ params + np.resize(self.offset, len(self.extremes)))
        change, spans = self.extremes @ direction, np.resize(self.spans, len(cost))
        room = TRUSTED_FALL * cost + TRUSTED_SPAN * np.maximum(spans, self.span)
        usual = cost[cost < np.inf].mean() + spans.mean()
        return 1 / max(1, (-change / room).max(), np.abs(change).mean() / (TRUSTED_RISE * usual))


def _spans(h: AbstractPerturbation, ones: Array) -> Array:
    """About how much `h'` rises over one unit of flow."""
    return 2 * (h.marginal(ones) - h.marginal(ones / 2))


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
