"""All the travelers of a trip table, solved in blocks and stored by their active sets."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .active_set.descent import SMALLEST_CURVATURE
from .active_set.rounds import Outcomes, SparseFlows, Travelers
from .active_set.runner import TunedSolver, compress, owners, select, shape_at
from .compile import offsets
from .elimination.circuits import Circuits
from .threads import parallel_map

# Blocks depend on the table alone, so sums do not depend on the number of threads.
BLOCKS_AT_ONCE = 64


class Block(NamedTuple):
    """Some travelers' flows, with their conductances `∇²h*` beside them."""

    rows: np.ndarray
    flows: SparseFlows
    conductance: np.ndarray


class Fleet:
    """Total flows. With `keep`, also warm starts for the next solve and the summed Jacobian."""

    def __init__(self, solver: TunedSolver, keep: bool) -> None:
        self.solver, self.keep = solver, keep
        self._links = len(solver.graph.tail)
        self._tuned: dict[int, Block] = {}
        self._others: list[Block] = []
        self._circuits: list[Circuits] | None = None
        self._destination = self._volume = np.zeros(0)

    def restart(self, destination: np.ndarray, volume: np.ndarray) -> None:
        """Begin a new solve of the table."""
        self._others, self._circuits = [], None
        self._destination, self._volume = np.array(destination), np.array(volume, np.float64)

    def solve(self, travelers: Travelers, tol: float, max_steps: int, out: Outcomes) -> np.ndarray:
        """Solve on the tuned path, fill `out`, and return the total flow of those who converged."""
        count = len(travelers.origin)
        size = int(np.clip(min(count // BLOCKS_AT_ONCE, 2**20 // self._links), 8, 256))
        size = max(size, min(2**13 // self._links, 256))

        def run(start: int) -> np.ndarray:
            rows, earlier = slice(start, start + size), self._tuned.get(start)
            guess = None if earlier is None else earlier.flows
            flows, outcomes = self.solver.solve(select(travelers, rows), tol, max_steps, guess)
            for whole, part in zip(out[:4], outcomes[:4], strict=True):
                whole[rows] = part
            flows = _only(flows, outcomes.status == 0)
            if self.keep:
                _, slope = shape_at(travelers.table, flows)
                resistance = travelers.scale[0][flows.link] * np.maximum(slope, SMALLEST_CURVATURE)
                own = np.arange(start, start + len(outcomes.status))
                self._tuned[start] = Block(own, flows, 1 / resistance)
            weighted = flows.flow * self._volume[rows][owners(flows.start)]
            return np.bincount(flows.link, weighted, self._links)

        return self._sum(run, range(0, count, size))

    def add(self, rows: np.ndarray, flow: np.ndarray, conductance: np.ndarray) -> None:
        """Keep travelers that another solver served, from their dense rows."""
        flows = compress(flow)
        slopes = conductance[owners(flows.start), flows.link].astype(np.float64)
        self._others.append(Block(np.array(rows), flows, slopes))

    def blocks(self) -> Iterator[Block]:
        yield from (self._tuned[start] for start in sorted(self._tuned))
        yield from self._others

    def conductance(self) -> np.ndarray:
        """The summed conductance of each link, which bounds the summed Jacobian's diagonal."""
        return self._sum(
            lambda part: np.bincount(part.active.link, part.conductance, self._links),
            self._factored(),
        )

    def respond(self, saving: np.ndarray) -> np.ndarray:
        """The change in total flow when costs fall by `saving`."""

        def change(part: Circuits) -> np.ndarray:
            link = part.active.link.astype(np.intp)
            return np.bincount(link, part.respond(saving[link])[0], self._links)

        return self._sum(change, self._factored())

    def _sum(self, term: Callable[[Any], np.ndarray], items: Sequence[Any]) -> np.ndarray:
        total = np.zeros(self._links)
        for first in range(0, len(items), BLOCKS_AT_ONCE):
            for part in parallel_map(term, items[first : first + BLOCKS_AT_ONCE]):
                total += part
        return total

    def _factored(self) -> list[Circuits]:
        roads = self.solver.graph
        tail, head = roads.tail[roads.link_number], roads.head[roads.link_number]

        def factor(block: Block) -> Circuits:
            volume = self._volume[block.rows][owners(block.flows.start)]
            active = block.flows._replace(flow=block.conductance * volume)
            ground = roads.rank.take(self._destination[block.rows], mode="clip")
            return Circuits(len(roads.rank), tail, head, active, ground)

        if self._circuits is None:
            self._circuits = parallel_map(factor, list(self.blocks()))
        return self._circuits


def _only(flows: SparseFlows, travelers: np.ndarray) -> SparseFlows:
    """Empty the other travelers' flows."""
    if travelers.all():
        return flows
    kept = travelers[owners(flows.start)]
    return SparseFlows(
        offsets(np.diff(flows.start) * travelers), flows.link[kept], flows.flow[kept]
    )
