"""Turn the elimination into equal chunks of independent work, for `lax.scan`.

Every operation adds a sum of products to one entry of an array. Operations on one level of the
elimination tree do not depend on each other, so each level is cut into chunks of one fixed shape,
and the compiled program is the same for every network.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..kernels.compile import offsets
from ..kernels.sparse import place_in_run
from ..network.graph import Graph
from .ordering import ordering


class Chunks(NamedTuple):
    """`target[chunk, row]` receives a sum over the last axis of `operands[chunk, :, row]`."""

    target: np.ndarray
    operands: np.ndarray


class Schedule(NamedTuple):
    """The factor's array holds column entries, ground conductances, pivots, and one zero."""

    link_slot: np.ndarray
    slot_column: np.ndarray
    eliminate: Chunks
    forward: Chunks
    backward: Chunks


@lru_cache(maxsize=8)
def schedule(graph: Graph) -> Schedule:
    order, nodes = ordering(graph), graph.num_nodes
    fill, pattern = order.fill, order.pattern
    start, row = pattern.column_start.astype(np.int64), pattern.column_node[:fill].astype(np.int64)
    slot, column = np.arange(fill), np.repeat(np.arange(nodes), np.diff(start))
    ground, pivot, zero = fill, fill + nodes, fill + 2 * nodes
    level = _levels(pattern.parent.tolist())

    # Eliminating a node joins each pair of its neighbours, and each neighbour to the ground.
    later = start[column + 1] - slot - 1
    first = np.repeat(slot, later)
    second = first + 1 + np.arange(len(first)) - np.repeat(offsets(later)[:-1], later)
    joined = np.searchsorted(column * nodes + row, row[first] * nodes + row[second])
    own = np.arange(nodes)
    # A pivot sums its column, and `zero + 1` holds the 1 that makes a product of such a term.
    one = np.full(fill + nodes, zero + 1)
    eliminate = _chunk(
        np.concatenate(
            [2 * level[row[first]], 2 * level[row], 2 * level[column] + 1, 2 * level + 1]
        ),
        np.concatenate([joined, ground + row, pivot + column, pivot + own]),
        [
            np.concatenate([first, slot, slot, ground + own]),
            np.concatenate([second, ground + column, one]),
            np.concatenate([pivot + column[first], pivot + column, one]),
        ],
        padding=(zero, zero, zero, zero),
        width=4,
    )
    forward = _chunk(level[row], row, [slot, column], (nodes, fill, nodes), width=2)
    backward = _chunk(
        level.max() - level[column], column, [slot, row], (nodes, fill, nodes), width=4
    )
    link_slot = np.where(order.tail == order.head, zero, pattern.edge_slot).astype(np.int32)
    return Schedule(link_slot, column.astype(np.int32), eliminate, forward, backward)


def _levels(parent: list[int]) -> np.ndarray:
    level = [0] * len(parent)
    for node, above in enumerate(parent):
        if above != node:
            level[above] = max(level[above], level[node] + 1)
    return np.array(level)


def _chunk(
    phase: np.ndarray,
    target: np.ndarray,
    operands: list[np.ndarray],
    padding: tuple[int, ...],
    width: int,
) -> Chunks:
    """Pack terms into rows of `width` with one target, and rows into chunks of one phase."""
    key = phase * (padding[0] + 1) + target
    by_key = np.argsort(key, kind="stable")
    key, phase, target = key[by_key], phase[by_key], target[by_key]
    place = place_in_run(key) % width
    opens_row = place == 0
    row_phase = phase[opens_row]
    phases = len(np.unique(row_phase))
    height = int(np.clip(len(row_phase) // max(3 * phases, 1), 8, 1024))
    row_place = place_in_run(row_phase) % height
    row_chunk = np.cumsum(row_place == 0) - 1
    chunks = int(row_chunk.max(initial=0)) + 1

    targets = np.full((chunks, height), padding[0], np.int32)
    targets[row_chunk, row_place] = target[opens_row]
    packed = np.empty((chunks, len(operands), height, width), np.int32)
    row = np.cumsum(opens_row) - 1
    for index, operand in enumerate(operands):
        packed[:, index] = padding[index + 1]
        packed[row_chunk[row], index, row_place[row], place] = operand[by_key]
    return Chunks(targets, packed)
