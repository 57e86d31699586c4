"""The default solver."""

from typing import final

import equinox as eqx

from .._jax.batching import Context
from ..demand import OD
from .active_set import ActiveSet
from .base import AbstractSolver, Guess
from .interior_point import InteriorPoint
from .problem import Problem
from .solution import Solution
from .tabulation import is_hopeless


@final
class Auto(AbstractSolver):
    """On a CPU, `ActiveSet` for each traveler that it can serve; `InteriorPoint` for all others.

    The choice is made at run time, and a batch pays only for the travelers that need the latter.
    """

    tol: float | None = eqx.field(default=None, static=True)
    max_steps: int | None = eqx.field(default=None, static=True)

    @property
    def tuned(self) -> ActiveSet:
        return ActiveSet(self.tol, self.max_steps or ActiveSet().max_steps)

    @property
    def general(self) -> InteriorPoint:
        return InteriorPoint(self.tol, self.max_steps or InteriorPoint().max_steps)

    def starts_tuned(self, problem: Problem, platform: str) -> bool:
        return platform == "cpu" and isinstance(problem.demand, OD) and not is_hopeless(problem.h)

    def solve_rows(self, context: Context, problem: Problem, guess: Guess | None) -> Solution:
        if not self.starts_tuned(problem, context.platform):
            return self.general.solve_rows(context, problem, guess)
        attempted = self.tuned.attempt(context, problem, guess)
        return self.general.complete(context, problem, guess, attempted)
