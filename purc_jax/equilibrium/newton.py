"""Newton's method for `flow = load(cost(flow))`, on the host.

The equilibrium maximises a concave function of the link costs: the travelers' total value less
`∫ flow d(cost)`. A line search on that function makes the method converge from any start.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ..errors import Status
from ..load.choices import Choices
from ..load.travelers import PerPair
from ..solvers import AbstractSolver
from .congestion import ROWS_AT_ONCE, Congestion
from .krylov import Linearised
from .monitor import Monitor

SHORTEST_STEP = 1e-9  # of Newton's; a shorter one changes the objective by less than its rounding
ARMIJO = 1e-4  # the textbook share of the promised gain that a step must deliver
# Gauss-Legendre on [0, 1]; eight points are exact for a BPR function of power up to 15.
_NODES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(ROWS_AT_ONCE)) + [[1], [0]]) / 2  # noqa: RUF005


class Settings(NamedTuple):
    solver: AbstractSolver
    tol: float
    max_steps: int
    progress: Callable[[int, float], None] | None
    monitor: Monitor | None


class Outcome(NamedTuple):
    flow: Float[Array, " links"]
    cost: Float[Array, " links"]
    class_flows: Float[Array, "classes links"]
    pairs: tuple[PerPair, ...]
    residual: Float[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, " max_steps+1"]


class Trial(NamedTuple):
    """Link flows, their costs, and what the travelers do at those."""

    flow: np.ndarray
    cost: np.ndarray
    slope: np.ndarray
    class_flows: np.ndarray
    pairs: tuple[PerPair, ...]

    @staticmethod
    def at(model: Congestion, choices: list[Choices], flow: np.ndarray) -> "Trial":
        (cost,), (slope,) = model.cost_and_slope(flow[None])
        class_flows = []
        for group, own in zip(model.groups, choices, strict=True):
            own.set_costs(group.facing(cost))
            class_flows.append(own.link_totals(lambda block: block.flow, own.travelers.volume))
        pairs = tuple(PerPair._make(map(np.array, own.pairs)) for own in choices)
        return Trial(flow, cost, slope, np.stack(class_flows), pairs)

    @property
    def excess(self) -> np.ndarray:
        return self.class_flows.sum(0) - self.flow

    @property
    def residual(self) -> float:
        gap = np.abs(self.excess).sum()
        return float(gap / self.flow.sum() if self.flow.any() else gap > 0)

    @property
    def has_failed(self) -> bool:
        fine = Status.CONVERGED, Status.UNREACHABLE
        return not all(np.isin(own.status, fine).all() for own in self.pairs)


def find_equilibrium(settings: Settings, model: Congestion, start: np.ndarray) -> Outcome:
    history, length = np.full(settings.max_steps + 1, np.nan), 1.0
    monitor = settings.monitor or Monitor()
    with model.choices(settings.solver) as choices:
        _report_loading(choices, monitor)
        best = Trial.at(model, choices, np.maximum(np.nan_to_num(start, posinf=0), 0).astype(float))
        for steps in range(settings.max_steps + 1):
            history[steps] = residual = best.residual
            monitor.stepped(steps, residual, best.flow.copy())
            if settings.progress is not None:
                settings.progress(steps, residual)
            if not residual > settings.tol or steps == settings.max_steps or best.has_failed:
                break
            # Far from the solution a rough direction will do; the root keeps the rate superlinear.
            tol = np.clip(max(residual**0.5, settings.tol / residual) / 10, 1e-5, 0.02)
            direction, _ = Linearised(model, choices, best.slope, monitor).solve(best.excess, tol)
            better, length = _line_search(model, choices, best, direction, min(4 * length, 1))
            if better is None:
                break
            best = better
    ending = np.array(residual), np.array(steps), history
    return Outcome._make([best.flow, best.cost, best.class_flows, best.pairs, *ending])


def _report_loading(choices: list[Choices], monitor: Monitor) -> None:
    *starts, total = np.cumsum([0, *(len(own.travelers) for own in choices)]).tolist()
    for own, start in zip(choices, starts, strict=True):
        own.on_solved = partial(_loaded, monitor, start, total)


def _loaded(monitor: Monitor, start: int, total: int, done: int) -> None:
    monitor.working("loading", start + done, total)


def _line_search(
    model: Congestion, choices: list[Choices], best: Trial, direction: np.ndarray, length: float
) -> tuple[Trial | None, float]:
    while length >= SHORTEST_STEP:
        flow = np.maximum(best.flow + length * direction, 0).astype(model.dtype)
        trial = Trial.at(model, choices, flow.astype(float))
        with np.errstate(all="ignore"):
            gain, promised, noise = _gain(model, best, trial)
            parabola = np.nan_to_num(promised / (2 * (promised - gain)))
        is_better = gain > ARMIJO * promised if promised > noise else trial.residual < best.residual
        if is_better and not trial.has_failed:
            return trial, length
        length *= np.clip(parabola, 0.25, 0.5)
    return None, length


def _gain(model: Congestion, old: Trial, new: Trial) -> tuple[float, float, float]:
    """The objective's rise, the rise that its gradient promised, and the size of its rounding."""
    value = size = 0.0
    for group, before, after in zip(model.groups, old.pairs, new.pairs, strict=True):
        share = np.where(before.status == 0, group.travelers.volume / group.weight, 0)
        value += np.where(share > 0, share * (after.value - before.value), 0).sum()
        size += np.where(share > 0, share * np.abs(before.value), 0).sum()

    move = new.flow - old.flow
    flows = old.flow + _NODES[:, None] * move
    integral = _WEIGHTS @ (flows * model.cost_and_slope(flows)[1] * move).sum(1)
    promised = (old.excess * np.nan_to_num(new.cost - old.cost, posinf=0)).sum()
    return value - integral, promised, 100 * np.finfo(model.dtype).eps * size
