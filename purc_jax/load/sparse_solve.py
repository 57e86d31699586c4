"""Solve the same pairs again and again from Python, warm, and keep their flows sparse."""

from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._jax.batching import Context, batch_call, one_by_one
from ..demand import OD, Trips
from ..kernels.active_set.runner import owners
from ..network import Network
from ..perturbations import AbstractPerturbation
from ..solve.traveler import tuned_first
from ..solvers import AbstractSolver
from ..solvers.problem import Problem
from ..solvers.solution import raise_failures
from .loading import Loading, fleets, load_table, loading_shapes, new_fleet
from .totals import checked_table, trip_failures


class SparseSolver:
    """A trip table with its fleet. Use it in a `with` block, which frees the memory."""

    def __init__(
        self, net: Network, h: AbstractPerturbation, trips: Trips, solver: AbstractSolver
    ) -> None:
        self.net, self.h, self.trips, self.solver = net, h, trips, solver
        self._handle = new_fleet(net.graph)
        self.fleet = fleets[self._handle]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        del fleets[self._handle]

    def solve(self, cost: Float[ArrayLike, " links"]) -> Loading:
        """The loading as NumPy arrays. Any traveler's failure raises."""
        table, volume = checked_table(self.net, cost, self.h, self.trips)
        run = partial(_solve, table, volume, jnp.int32(self._handle))
        found = tuned_first(run, lambda found: found[0].pairs.status, self.solver, table)
        loading, _ = jax.device_get(found)
        failures = trip_failures(table, jnp.ones_like(volume), loading.pairs, False)
        raise_failures(table.graph, failures)
        return loading

    def flows(self) -> Any:
        """Each pair's flows at the last solve, as a SciPy sparse array."""
        from scipy.sparse import csr_array

        parts = [
            (b.flows.flow, b.rows[owners(b.flows.start)], b.flows.link) for b in self.fleet.blocks()
        ]
        empty = np.zeros(0), np.zeros(0, int), np.zeros(0, int)
        flow, pair, link = map(np.concatenate, zip(empty, *parts, strict=True))
        return csr_array((flow, (pair, link)), (len(self.trips), self.net.num_links))


def distinct_pairs(od: OD) -> tuple[OD, np.ndarray]:
    """The distinct pairs, sorted by origin, and which of them each entry of `od` is."""
    ends = np.stack([np.ravel(od.origin), np.ravel(od.destination)])
    (origin, destination), which = np.unique(ends, axis=1, return_inverse=True)
    return OD(origin, destination), which.ravel()


@eqx.filter_jit
def _solve(table: Problem, volume: Array, handle: Array, solver: AbstractSolver) -> Any:
    shapes = loading_shapes(table.graph, volume.dtype, len(volume)), handle
    return batch_call(_solve_rows, shapes, solver, table, volume, handle)


def _solve_rows(context: Context, solver: AbstractSolver, *args: Any) -> Any:
    return one_by_one(lambda *row: load_table(context.platform, solver, *row), 1, *args)
