"""The Laplacian solve in Numba, with the rows of a batch spread over threads."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float, Int

from ..batching import Context
from ..graph import Graph
from ..host import host_call, rows_of, shaped
from ..kernels import elimination
from ..kernels.circuits import Circuits
from ..kernels.compile import read_only
from ..kernels.threads import parallel_map, split
from ..kernels.tuned import compress, owners
from .ordering import ordering

Entries = tuple[np.ndarray, np.ndarray]
BLOCK_ENTRIES = 2**21  # of a dense array, in one task


def factorise(
    context: Context, graph: Graph, conductance: Float[Array, "rows links"], ground: Int[Array, " rows"]
) -> tuple[Float[Array, "rows fill"], Float[Array, "rows nodes"]]:
    order, nodes = ordering(graph), graph.num_nodes

    def fill(out: tuple[np.ndarray, np.ndarray], conductance: np.ndarray, ground: np.ndarray) -> None:
        def run(rows: slice) -> None:
            share, pivot = (part[rows].astype(np.float64, copy=False) for part in out)
            elimination.factorise_rows(
                order.pattern,
                order.tail,
                order.head,
                _doubles(conductance, rows),
                order.rank[rows_of(ground, rows)],
                share,
                pivot,
                np.empty((2, nodes)),
            )
            if share.dtype != out[0].dtype:
                out[0][rows], out[1][rows] = share, pivot

        _in_blocks(run, context.size, order.fill)

    shapes = tuple(shaped(conductance.dtype, context.size, n) for n in (order.fill + 1, nodes))
    return host_call(context.platform, fill, shapes, conductance, ground)


def solve(
    context: Context,
    graph: Graph,
    share: Float[Array, "rows fill"],
    pivot: Float[Array, "rows nodes"],
    inflow: Float[Array, "rows nodes"],
) -> Float[Array, "rows nodes"]:
    order = ordering(graph)

    def fill(out: np.ndarray, *inputs: np.ndarray) -> None:
        def run(rows: slice) -> None:
            result = np.empty((rows.stop - rows.start, graph.num_nodes))
            own = (_doubles(part, rows) for part in inputs)
            elimination.substitute_rows(order.pattern, order.rank, *own, result, result[0].copy())
            out[rows] = result

        _in_blocks(run, context.size, order.fill // 8)

    shape = shaped(inflow.dtype, context.size, graph.num_nodes)
    return host_call(context.platform, fill, shape, share, pivot, inflow)


def potentials(context: Context, graph: Graph, *args: Array) -> Float[Array, "rows nodes"]:
    position = np.argsort(ordering(graph).rank)

    def answer(circuits: Circuits, inflow: np.ndarray) -> tuple[Entries, np.ndarray]:
        nodes = owners(circuits.node_start), position[circuits.node]
        return nodes, circuits.respond(0.0, inflow[nodes])[1]

    return _on_conducting_links(context, graph, answer, *args)


def circulation(context: Context, graph: Graph, *args: Array) -> Float[Array, "rows links"]:
    def answer(circuits: Circuits, force: np.ndarray) -> tuple[Entries, np.ndarray]:
        links = owners(circuits.active.start), circuits.active.link
        return links, circuits.respond(force[links])[0]

    return _on_conducting_links(context, graph, answer, *args)


def _on_conducting_links(
    context: Context,
    graph: Graph,
    answer: Callable[[Circuits, np.ndarray], tuple[Entries, np.ndarray]],
    drive: Array,
    conductance: Float[Array, "rows links"],
    ground: Int[Array, " rows"],
) -> Array:
    """Factor and solve at the cost of the conducting links alone. The result replaces `drive`."""
    order = ordering(graph)

    def fill(out: np.ndarray, drive: np.ndarray, conductance: np.ndarray, ground: np.ndarray) -> None:
        def run(rows: slice) -> None:
            active = compress(rows_of(conductance, rows))
            grounds = order.rank[rows_of(ground, rows)]
            circuits = Circuits(graph.num_nodes, order.tail, order.head, active, grounds)
            entries, values = answer(circuits, rows_of(drive, rows))
            out[rows] = 0
            out[rows][entries] = values

        _in_blocks(run, context.size, graph.num_links)

    shape = shaped(drive.dtype, context.size, drive.shape[1])
    reuse = {0: 0} if len(drive) == context.size else None
    return host_call(context.platform, fill, shape, drive, conductance, ground, reuse=reuse)


def _doubles(array: np.ndarray, rows: slice) -> np.ndarray:
    return read_only(array if len(array) == 1 else array[rows], np.float64)


def _in_blocks(run: Callable[[slice], None], count: int, width: int) -> None:
    """Waking a thread takes longer than a small job, which therefore stays in this one."""
    small = count * width < 2**14
    blocks = [slice(0, count)] if small else split(count, max(BLOCK_ENTRIES // (width + 1), 1))
    parallel_map(lambda index: run(blocks[index]), len(blocks))
