"""The default solver."""

from typing import final

import equinox as eqx

from .._jax.batching import Context
from ..errors import InputError
from ..perturbations import AbstractPerturbation
from .active_set import ActiveSet
from .base import AbstractSolver, Guess
from .interior_point import InteriorPoint
from .problem import Problem
from .solution import Solution


@final
class Auto(AbstractSolver):
    """On a CPU, `ActiveSet` for each traveler that it can serve; `InteriorPoint` for all others.

    The choice is made at run time. The latter is compiled only once a traveler needs it.
    """

    tol: float | None = eqx.field(default=None, static=True)
    max_steps: int | None = eqx.field(default=None, static=True)

    @property
    def tuned(self) -> ActiveSet:
        return ActiveSet(self.tol, self.max_steps or ActiveSet().max_steps)

    @property
    def general(self) -> InteriorPoint:
        return InteriorPoint(self.tol, self.max_steps or InteriorPoint().max_steps)

    def first_try(self, h: AbstractPerturbation) -> ActiveSet | None:
        return self.tuned.first_try(h)

    def solve_rows(self, context: Context, problem: Problem, guess: Guess | None) -> Solution:
        return self.general.solve_rows(context, problem, guess)


def checked_solver(solver: AbstractSolver | None) -> AbstractSolver:
    if solver is None:
        return Auto()
    if not isinstance(solver, AbstractSolver):
        raise InputError(
            f"solver must be one such as purc.InteriorPoint() or purc.Optax(optimizer), "
            f"not {type(solver).__name__}"
        )
    return solver
