"""Run the active-set kernel on blocks of travelers, from any thread."""

import numpy as np

from ..compile import indices, offsets, read_only
from ..pool import Pool
from .adjacency import Adjacency
from .rounds import Outcomes, SparseFlows, Travelers, Workspace, solve_travelers
from .shape import evaluate


class TunedSolver:
    """The kernel for one network, with the workspaces that its threads borrow."""

    def __init__(self, graph: Adjacency) -> None:
        self.graph = graph
        room = 2 * len(graph.tail) + 2**16
        self._pool = Pool(lambda: (Workspace.allocate(graph), indices(room), np.zeros(room)))

    def solve(
        self,
        travelers: Travelers,
        tol: float,
        max_steps: int,
        guess: SparseFlows | None = None,
        potential: np.ndarray | None = None,
    ) -> tuple[SparseFlows, Outcomes]:
        """Solve a block. `potential`, if given, is float64 with a row to fill for each traveler."""
        count = len(travelers.origin)
        if guess is None:
            guess = SparseFlows(np.zeros(count + 1, np.int64), indices(0), np.zeros(0))
        if potential is None:
            potential = np.zeros((count, 0))
        out = Outcomes._make([*np.zeros((2, count)), *np.zeros((2, count), np.int32), potential])
        sizes, links, flows, done = [], [], [], 0
        with self._pool.borrow() as (workspace, link, flow):
            while done < count:
                found = SparseFlows(np.zeros(count - done + 1, np.int64), link, flow)
                solved = solve_travelers(
                    workspace,
                    self.graph,
                    select(travelers, slice(done, None)),
                    guess._replace(start=guess.start[done:]),
                    float(tol),
                    int(max_steps),
                    found,
                    Outcomes(*(part[done:] for part in out)),
                )
                sizes.append(np.diff(found.start[: solved + 1]))
                links.append(link[: found.start[solved]].copy())
                flows.append(flow[: found.start[solved]].copy())
                done += solved
        start = offsets(np.concatenate(sizes))
        return SparseFlows(start, np.concatenate(links), np.concatenate(flows)), out


def select(travelers: Travelers, rows: slice) -> Travelers:
    """Some of the travelers, in the one set of types that the kernel is compiled for."""
    origin, destination, *shareable = travelers
    return Travelers(
        read_only(origin[rows], np.int32),
        read_only(destination[rows], np.int32),
        *(read_only(part if len(part) == 1 else part[rows], np.float64) for part in shareable),
    )


def shape_at(tables: np.ndarray, flows: SparseFlows) -> np.ndarray:
    """The tabulated shape's value and slope at each flow."""
    out = np.zeros((2, len(flows.flow)))
    evaluate(read_only(tables, np.float64), flows.start, flows.flow, out)
    return out


def compress(dense: np.ndarray) -> SparseFlows:
    """The positive entries of each row."""
    count, width = dense.shape
    position = np.flatnonzero(dense > 0)
    start = np.searchsorted(position, width * np.arange(count + 1))
    row, link = np.divmod(position, width)
    return SparseFlows(start, link.astype(np.uint32), dense[row, link].astype(np.float64))


def owners(start: np.ndarray) -> np.ndarray:
    """The traveler of each entry, from where each one's entries start."""
    return np.repeat(np.arange(len(start) - 1), np.diff(start))
