"""What the travelers of a table choose: the one owner of their sparse flows and factors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Self, TypeVar

import numpy as np
from jaxtyping import Array, Float

from .._jax.elementwise import Values
from .._jax.parameters import take
from .._jax.processes import Team
from .._jax.programs import run
from .._jax.rows import as_row, map_arrays, over_rows
from ..errors import Status
from ..kernels.sparse import SparseFlows, add_by_link, compress, owners
from ..kernels.threads import largest_block, parallel_each
from ..perturbations import AbstractPerturbation
from ..solve.derivative import conductance
from ..solvers import AbstractSolver
from ..solvers.base import chunk_size
from ..solvers.failures import raise_failures
from ..solvers.fallback import INFINITE_SLOPE, Notice
from ..solvers.host import open_chunks, solve_chunk
from ..solvers.kernel import Kernel
from ..solvers.problem import Problem
from ..solvers.solution import Solution
from .block import Block
from .travelers import Costs, PerPair, Travelers

Result = TypeVar("Result")
Keep = Literal["nothing", "starts", "flows", "factors"]

# Bytes for each link that a traveler uses: a warm start, a block, and a block that has responded.
ENTRY_BYTES: dict[Keep, int] = {"nothing": 0, "starts": 8, "flows": 20, "factors": 80}

TASKS = 64  # that a table should be cut into, to keep many cores busy
LARGEST_BLOCK = 256  # travelers; a call from Python is then under 1% of the block's time
SMALLEST_BLOCK_ENTRIES = 2**13  # travelers times links, below which that call dominates


@dataclass
class Room:
    """The bytes that one or more `Choices` may still keep."""

    free: float = np.inf


class Choices:
    """Travelers solved on the host, a block at a time and when first needed.

    `keep` says what outlasts a visit, as far as it fits in the `room`. The rest is solved again.
    A `with` statement frees it even if a traceback outlives it. In a `team`, each process visits
    and keeps its own blocks, and all get the sums.

    Attributes:
        travelers: As given, in NumPy arrays.
        pairs: Each traveler's value and status, once a visit has solved them.
        entries: The links that they used when last solved, summed over the travelers.
        has_room: Whether all of that was kept.
        on_solved: Called with the number of travelers so far, as a visit solves them.
    """

    def __init__(
        self,
        travelers: Travelers,
        solver: AbstractSolver,
        *,
        keep: Keep = "nothing",
        room: Room | None = None,
        team: Team | None = None,
    ) -> None:
        self.travelers = map_arrays(np.asarray, travelers)
        self._solver, self._keep, self._room = solver, keep, room or Room()
        self.team = team or Team()
        graph, count = travelers.graph, len(travelers)
        self.pairs = PerPair(*np.zeros((2, count)), *np.zeros((2, count), np.int32))
        self.set_perturbation(self.travelers.h)

        # Blocks depend on the table alone, so sums do not depend on the number of threads.
        size = max(min(count // TASKS, largest_block(graph.num_links)), 8)
        size = min(max(size, SMALLEST_BLOCK_ENTRIES // graph.num_links), LARGEST_BLOCK)
        size += -size % chunk_size(solver, graph)
        self.slices = [slice(start, min(start + size, count)) for start in range(0, count, size)]
        self.slices = self.slices[self.team.rank :: self.team.size]
        self._is_own = np.arange(count) // size % self.team.size == self.team.rank
        self.travelers.require_same(self.team)
        self._notice = Notice(solver, graph)
        self.entries, self.has_room, self._has_dropped = 0, True, False
        self.on_solved: Callable[[int], object] = lambda _: None
        self._blocks: dict[int, Block] = {}
        self._earlier: dict[int, SparseFlows] = {}
        self._taken: dict[int, int] = {}
        self.set_costs(self.travelers.cost)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._blocks.clear()
        self._earlier.clear()
        self._room.free += self.kept_bytes
        self._taken.clear()

    @property
    def kept_bytes(self) -> int:
        return sum(self._taken.values())

    def set_perturbation(self, h: AbstractPerturbation) -> None:
        """Change its parameters, which are NumPy's, together with a call of `set_costs`."""
        graph, dtype = self.travelers.graph, self.travelers.volume.dtype
        self._h, first = as_row(h), self._solver.first_try(h)
        self._kernel = None if first is None else Kernel(first, graph, self._h, dtype)

    def set_costs(self, costs: Costs, offset_row: np.ndarray | None = None) -> None:
        """Change the costs. `offset_row` says which row of the offset each traveler pays."""
        count, self._offset = len(self.travelers), np.atleast_2d(costs.offset)
        self._row = (
            np.arange(count) % max(len(self._offset), 1) if offset_row is None else offset_row
        )
        self._features = np.ascontiguousarray(costs.features.T, float)
        self._coefficients = np.broadcast_to(costs.coefficients, (count, len(self._features)))
        self._earlier |= {start: block.flows for start, block in self._blocks.items()}
        self._blocks.clear()
        self._is_solved = False

    def adopt(self, rows: slice, flows: SparseFlows, conductance: np.ndarray) -> None:
        """Take one of `slices` as solved."""
        self._blocks[rows.start] = self._block(rows, flows, conductance)

    def visit(
        self, task: Callable[[Block], Result], collect: Callable[[Result], object] = lambda _: None
    ) -> None:
        """Run `task` on every block, on all threads. `collect` gets the results in order."""
        entries, room = 0, self._room

        def serve(rows: slice) -> tuple[Result, Block]:
            block = self._blocks.pop(rows.start, None) or self._solve(rows)
            return task(block), block

        def gather(found: tuple[Result, Block]) -> None:
            """In order, so that what is kept does not depend on the threads."""
            nonlocal entries
            result, block = found
            collect(result)
            entries += len(block.link)
            room.free += self._taken.pop(block.rows.start, 0)
            size = len(block.link) * ENTRY_BYTES[self._keep]
            size = max(size, block.nbytes) if self._keep == "factors" else size
            if size <= room.free:
                self._store(block)
                self._taken[block.rows.start] = size
                room.free -= size
            else:
                self._has_dropped = True
            if not self._is_solved:
                self.on_solved(block.rows.stop)

        parallel_each(serve, self.slices, gather)
        if not self._is_solved:
            self.share(*self.pairs)
            self.entries, dropped = self.team.sum(np.array([entries, self._has_dropped]))
            self.has_room, self._has_dropped, self._is_solved = not dropped, False, True

    def _store(self, block: Block) -> None:
        if self._keep == "factors":
            self._blocks[block.rows.start] = block
        elif self._keep == "flows":
            self.adopt(block.rows, block.flows, block.conductance)
        elif self._keep == "starts":
            self._earlier[block.rows.start] = block.flows._replace(flow=block.flow.astype("f4"))

    def share(self, *per_pair: Values) -> None:
        """Fill in, in place, the rows that the other processes' tasks have written."""
        for values in map(np.asarray, per_pair if self.team.size > 1 else ()):
            values[~self._is_own] = 0
            values[:] = self.team.sum(values)

    def sum(self, term: Callable[[Block], np.ndarray], *shape: int) -> np.ndarray:
        total = np.zeros(shape)
        self.visit(term, total.__iadd__)
        return self.team.sum(total)

    def link_totals(self, of_entries: Callable[[Block], np.ndarray], weight: Values) -> np.ndarray:
        """Each link's sum over its travelers, who count `weight` times each."""
        total, weight = np.zeros(self.travelers.graph.num_links), np.array(weight, float)

        def add(found: tuple[Block, np.ndarray]) -> None:
            block, values = found
            add_by_link(total, block.flows.start, block.link, values, weight[block.rows])

        self.visit(lambda block: (block, of_entries(block)), add)
        return self.team.sum(total)

    def raise_failures(
        self, which: np.ndarray | None = None, skip_unreachable: bool = False
    ) -> None:
        """Raise if anyone failed in the last visit. `which` gives each of the user's trips' row."""
        if self.pairs.status.any():
            volume = self.travelers.volume if which is None else np.ones(len(self.travelers))
            failures = self.pairs.failures(self.travelers.od, volume, skip_unreachable)
            raise_failures(
                self.travelers.graph, failures if which is None else take(failures, which)
            )

    def _block(self, rows: slice, flows: SparseFlows, conductance: np.ndarray) -> Block:
        destination = np.asarray(self.travelers.od.destination[rows])
        return Block(self.travelers.graph, rows, destination, flows, conductance)

    def _solve(self, rows: slice) -> Block:
        graph, od = self.travelers.graph, self.travelers.od[rows]
        pairs = PerPair(*(part[rows] for part in self.pairs))
        pairs.status[:], pairs.culprit[:] = Status.NOT_APPLICABLE, -1
        flows, slope = compress(np.zeros((len(od), 1))), np.zeros(0)
        if self._kernel is not None:
            cost = self._row[rows], self._offset, self._features, self._coefficients[rows]
            ends = od.origin, od.destination, np.ones(len(od))
            if (guess := self._earlier.pop(rows.start, None)) is not None:
                guess = guess._replace(flow=np.asarray(guess.flow, float))
            flows, found = self._kernel.solve(rows, ends, cost, guess)
            pairs.value[:], pairs.residual[:], pairs.status[:] = (
                found.value,
                found.residual,
                found.status,
            )
            flows = flows.only((found.status == 0) & (od.origin != od.destination))
            slope = self._kernel.conductance(flows)

        intrazonal = (
            (od.origin == od.destination) & (od.origin >= 0) & (od.origin < graph.num_nodes)
        )
        pairs.value[intrazonal] = pairs.residual[intrazonal] = pairs.status[intrazonal] = 0
        if chunks := open_chunks(self._solver, graph, pairs.status, len(self.travelers)):
            self._notice.add(chunks, self._kernel.obstacle if self._kernel else INFINITE_SLOPE)
            dense = np.zeros((2, len(od), graph.num_links))
            dense[:, owners(flows.start), flows.link] = flows.flow, slope
            for chunk in chunks:
                dense[:, chunk] = self._solve_in_jax(rows.start + chunk)
            flows = compress(dense[0])
            slope = dense[1][owners(flows.start), flows.link]
        return self._block(rows, flows, slope)

    def _solve_in_jax(self, rows: np.ndarray) -> np.ndarray:
        """Dense flows and conductances, for those whom the kernel left."""
        travelers = self.travelers
        with np.errstate(all="ignore"):
            cost = self._offset[self._row[rows]] + self._coefficients[rows] @ self._features
            cost = cost.astype(travelers.volume.dtype)
        problem = Problem(travelers.graph, cost, self._h, travelers.od[rows])
        found, slope = run(_with_conductance, self._solver, problem)
        for name, part in self.pairs._asdict().items():
            part[rows] = getattr(found, name)
        return np.where(found.converged[:, None], [found.flow, slope], 0)


def _with_conductance(
    solver: AbstractSolver, problem: Problem
) -> tuple[Solution, Float[Array, "rows links"]]:
    found = solve_chunk(solver, len(problem.cost), problem, None)
    return found, over_rows(lambda *own: conductance(*own).dense, problem, found)
