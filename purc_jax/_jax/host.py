"""Call NumPy code from a compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import io_callback
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import PyTree


def host_call(
    platform: str,
    function: Callable[..., None],
    shapes: PyTree,
    *args: PyTree,
    has_effect: bool = False,
    reuse: dict[int, int] | None = None,
) -> PyTree:
    """Run `function(out, *args)`, which fills the arrays of `out` and must not use JAX.

    On a CPU it works in XLA's own buffers, and `reuse` maps an input's index among the leaves to
    that of an output which may overwrite it.
    """

    def in_place(_: Any, out: PyTree, *args: PyTree) -> None:
        function(*jax.tree.map(np.asarray, (out, *args)))

    def by_copy(*args: PyTree) -> PyTree:
        out = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)
        in_place(None, out, *args)
        return out

    if platform != "cpu":
        return io_callback(by_copy, shapes, *args)
    call = buffer_callback(in_place, shapes, has_side_effect=has_effect, input_output_aliases=reuse)
    return call(*args)


def shaped(dtype: Any, *shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype)


def rows_of(array: np.ndarray, rows: slice) -> np.ndarray:
    """Some rows of an array, which has just one if the batch shares it."""
    if len(array) > 1:
        return array[rows]
    return np.broadcast_to(array, (rows.stop - rows.start, *array.shape[1:]))
