"""Run the active-set kernel on blocks of travelers, from any thread."""

import numpy as np

from ..compile import indices, offsets, read_only
from ..pool import Pool
from ..sparse import SparseFlows
from .adjacency import Adjacency
from .batch import Batch, Outcomes, solve_batch
from .rounds import Workspace
from .shape import Tables, evaluate

SPARE_ENTRIES = 2**16  # in a thread's output: enough for a usual block in one call of the kernel


class Runner:
    """The kernel for one network, with the workspaces that its threads borrow."""

    def __init__(self, graph: Adjacency) -> None:
        self.graph = graph
        room = 3 * len(graph.tail) + SPARE_ENTRIES
        self._pool = Pool(lambda: (Workspace.allocate(graph), indices(room), np.zeros(room)))

    def solve(
        self,
        tables: Tables,
        batch: Batch,
        tol: float,
        max_steps: int,
        guess: SparseFlows | None = None,
        potential: np.ndarray | None = None,
    ) -> tuple[SparseFlows, Outcomes]:
        """Solve a block. `potential`, if given, is float64 with a row to fill for each traveler."""
        count = len(batch.origin)
        if guess is None:
            guess = SparseFlows(np.zeros(count + 1, np.int64), indices(0), np.zeros(0))
        if potential is None:
            potential = np.zeros((count, 0))
        out = Outcomes._make([*np.zeros((2, count)), *np.zeros((2, count), np.int32), potential])
        sizes, links, flows, done = [], [], [], 0
        with self._pool.borrow() as (workspace, link, flow):
            while done < count:
                found = SparseFlows(np.zeros(count - done + 1, np.int64), link, flow)
                solved = solve_batch(
                    workspace,
                    self.graph,
                    tables,
                    select(batch, slice(done, None)),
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


def select(batch: Batch, rows: slice) -> Batch:
    """Some of the travelers, in the one set of types that the kernel is compiled for."""
    cost_row = batch.cost_row[rows]
    first, last = cost_row.min(), cost_row.max()
    scale, table = (part if len(part) == 1 else part[rows] for part in (batch.scale, batch.table))
    whole_numbers = batch.origin[rows], batch.destination[rows], cost_row - first
    numbers = (
        batch.volume[rows],
        batch.cost[first : last + 1],
        batch.features,
        batch.coefficients[rows],
        scale,
    )
    return Batch._make(
        [
            *(read_only(part, np.int32) for part in whole_numbers),
            *(read_only(part, np.float64) for part in numbers),
            read_only(table, np.uint32),
        ]
    )


def shape_at(tables: Tables, table: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """The level and the slope at each flow, each from its own table."""
    out = np.zeros((2, len(flow)))
    evaluate(tables, read_only(table, np.uint32), read_only(flow, np.float64), out)
    return out
