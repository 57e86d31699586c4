"""The active-set kernel, set up on the host for one network and perturbation."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool

from .._jax.elementwise import Values
from .._jax.programs import run
from .._jax.rows import is_shared, over_rows, take_rows
from ..errors import Status
from ..kernels.active_set.rounds import Batch, Outcomes
from ..kernels.active_set.runner import Runner, shape_at
from ..kernels.sparse import SparseFlows, layers, owners
from ..laplacian.ordering import adjacency
from ..network import Graph
from ..perturbations import AbstractPerturbation
from .active_set import ActiveSet
from .tabulation import Tabulation, agrees, in_float64, tabulate

SMALLEST_SLOPE = 1e-12  # of the shape where `h''(0) = 0`: about the table's rounding
LAYER_ENTRIES = 2**16  # in one call of JAX, which then outweighs the call's fixed 0.2 ms


@lru_cache(maxsize=8)
def _runner(graph: Graph) -> Runner:
    return Runner(adjacency(graph))


class Kernel:
    """`h` has a leading axis of rows. `dtype` is that of the results, and sets the tolerance."""

    def __init__(
        self, solver: ActiveSet, graph: Graph, h: AbstractPerturbation, dtype: DTypeLike
    ) -> None:
        self._runner, self._h = _runner(graph), in_float64(h)
        self._tol, self._max_steps = solver.tolerance(dtype), solver.max_steps
        self._tabulation, self._table = tabulate(self._h, graph.num_links)

    def solve(
        self,
        rows: slice,
        ends: tuple[Values, Values],
        cost: tuple[Values, ...],
        guess: SparseFlows | None,
        potential: np.ndarray | None = None,
    ) -> tuple[SparseFlows, Outcomes]:
        """Solve the travelers with these `rows` of `h`. `ends` and `cost` are as in `Batch`."""
        h, own, table = take_rows((self._h, self._tabulation, self._table), rows)
        cost_row, base, features, coefficients = map(np.asarray, cost)
        if own.offset is not None and own.offset.any():
            base = base[cost_row] + np.asarray(own.offset)
            cost_row = np.arange(len(base))
        origin = np.where(own.usable, ends[0], -1)  # which the kernel passes over
        destination, scale = np.asarray(ends[1]), np.asarray(own.scale)
        batch = Batch(origin, destination, cost_row, base, features, coefficients, scale, table)
        flows, out = self._runner.solve(batch, self._tol, self._max_steps, guess, potential)
        if own.offset is not None and (out.status == 0).any():
            refuted = _refuted(h, own, table, flows, self._tol / 10)
            out.status[refuted & (out.status == 0)] = Status.NOT_APPLICABLE
            out.value[:] += own.value_at_zero
        return flows, out

    def conductance(self, flows: SparseFlows) -> np.ndarray:
        """`∇²h*` at each entry, for travelers who share `h`."""
        slope = np.maximum(shape_at(self._table, flows)[1], SMALLEST_SLOPE)
        return 1 / (self._tabulation.scale[0][flows.link] * slope)


def in_layers(
    layer: np.ndarray, link: np.ndarray, shape: tuple[int, int], *values: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray], list[np.ndarray]]]:
    """Entries' values as dense rows, a few at a time, since a perturbation takes all links at once.

    Each chunk comes as its layers, its entries, their places in it, and an array for each value.
    """
    depth, links = shape
    size = min(max(LAYER_ENTRIES // links, 2), 32)
    for first in range(0, depth, size):
        entries = np.flatnonzero((layer >= first) & (layer < first + size))
        places = layer[entries] - first, link[entries]
        dense = [np.zeros((size, links), part.dtype) for part in values]
        for rows, part in zip(dense, values, strict=True):
            rows[places] = part[entries]
        yield np.minimum(first + np.arange(size), depth - 1), entries, places, dense


def _refuted(
    h: AbstractPerturbation, own: Tabulation, table: np.ndarray, flows: SparseFlows, tol: float
) -> np.ndarray:
    """Flows that are optimal for the table are so for `h` too, if the two agree at those flows."""
    owner, refuted = owners(flows.start), np.zeros(len(flows.start) - 1, bool)
    shared = is_shared(h)
    layer = layers(flows.link) if shared else owner
    depth = layer.max(initial=-1) + 2 if shared else len(refuted)  # one more, to test flow 0
    values = flows.flow, shape_at(table, flows)[0]
    for rows, entries, places, dense in in_layers(
        layer, flows.link, (depth, own.scale.shape[1]), *values
    ):
        differs = ~run(_agree, *take_rows((h, own), rows), *dense, tol)
        if not shared:
            refuted[np.unique(rows)] = differs.any(1)[: len(np.unique(rows))]
            continue
        refuted[owner[entries[differs[places]]]] = True
        differs[places] = False
        refuted |= differs.any()
    return refuted


def _agree(*args: object) -> Bool[Array, "rows links"]:
    return over_rows(agrees, *args)
