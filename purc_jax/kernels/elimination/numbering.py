"""Number a subset of the nodes 0, 1, 2, ... in their own order, without sorting."""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ..compile import indices, inline, step


class Numbering(NamedTuple):
    chosen: np.ndarray  # one bit a node
    local: np.ndarray  # by node

    @staticmethod
    def allocate(nodes: int) -> "Numbering":
        return Numbering(np.zeros(nodes // 64 + 1, np.uint64), indices(nodes))


@inline
def choose(numbering: Numbering, node: int) -> None:
    numbering.chosen[node >> 6] |= np.uint64(1) << np.uint64(node & 63)


@step
def number_chosen(numbering: Numbering) -> int:
    """Number the chosen nodes, forget the choice, and return how many they were."""
    count = 0
    for word in range(len(numbering.chosen)):
        bits = numbering.chosen[word]
        numbering.chosen[word] = 0
        while bits:
            node = 64 * word + np.int64(trailing_zeros(bits))  # type: ignore[call-arg]
            numbering.local[node] = count
            count += 1
            bits &= bits - np.uint64(1)
    return count
