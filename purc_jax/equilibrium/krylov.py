"""Solve the linearised equilibrium condition by conjugate gradients.

`M` is minus the summed Jacobian of the flows, and `T = S²` the slopes of the link costs. The matrix
`I + M T` is not symmetric, but `I + S M S` is. The travelers apply `M` with their stored factors.
"""

from collections.abc import Callable
from itertools import count

import numpy as np

from ..load.block import Block
from ..load.choices import Choices
from .congestion import Congestion
from .monitor import Monitor

RESPONSE_SHARE = 0.1  # conservation holds a link's response to about this much of its conductance
MOST_ITERATIONS = 20_000  # only ends a hopeless solve


class Linearised:
    """The condition at the costs that `choices` has, where the link costs rise by `slope`."""

    def __init__(
        self, model: Congestion, choices: list[Choices], slope: np.ndarray, monitor: Monitor
    ) -> None:
        self._monitor = monitor
        weights = (group.weight * group.travelers.volume for group in model.groups)
        self._classes, self._root = list(zip(choices, weights, strict=True)), np.sqrt(slope)
        self._stiffness = RESPONSE_SHARE * slope * self._total(lambda block: block.conductance)

    def _total(self, of_entries: Callable[[Block], np.ndarray]) -> np.ndarray:
        return np.sum(
            [own.link_totals(of_entries, weight) for own, weight in self._classes], axis=0
        )

    def _respond(self, saving: np.ndarray) -> np.ndarray:
        return self._total(lambda block: block.respond(saving[block.link]))

    def solve(
        self, right: np.ndarray, tol: float, transposed: bool = False
    ) -> tuple[np.ndarray, bool]:
        """Solve `(I + M T) y = right` or its transpose, and say whether `tol` was reached."""
        from scipy.sparse.linalg import LinearOperator, cg

        if not (right.any() and np.isfinite(right).all()):
            return np.full(len(right), np.nan if right.any() else 0.0), True
        root, respond, stiffness, shape = (
            self._root,
            self._respond,
            self._stiffness,
            2 * right.shape,
        )
        system = LinearOperator(shape, lambda w: w + root * respond(root * w), dtype=float)
        jacobi = LinearOperator(shape, lambda w: w / (1 + stiffness), dtype=float)
        scaled = root * (respond(right) if transposed else right)
        iteration = count(1)

        def report(_: object) -> None:
            self._monitor.working("direction", next(iteration), None)

        w, shortfall = cg(
            system, scaled, rtol=tol, M=jacobi, maxiter=MOST_ITERATIONS, callback=report
        )
        if transposed:
            return right - root * w, shortfall == 0
        # Two equal expressions. Each is taken where it magnifies the error of w less.
        stiff = stiffness > RESPONSE_SHARE
        found = np.where(stiff, w / np.where(stiff, root, 1), right - respond(root * w))
        return found, shortfall == 0
