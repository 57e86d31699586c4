"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing and releases the GIL.

    Without Numba's runtime (`_nrt`), passing a workspace costs no reference counting.
    """
    return numba.njit(nogil=True, cache=True, error_model="numpy", _nrt=False)(function)


def step(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call; it is cached as part of them."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(error_model="numpy", **options)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a step of an inner loop into its callers."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(error_model="numpy", forceinline=True, **options)(function)


def indices(size: int) -> np.ndarray:
    """Zeroed room for indices. Unsigned, so that Numba emits no test for a negative index."""
    return np.zeros(size, np.uint32)


def offsets(counts: np.ndarray) -> np.ndarray:
    """Where each of some consecutive runs starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def read_only(values: np.ndarray, dtype: type) -> np.ndarray:
    """Numba compiles anew for each layout and writability, so inputs are all made alike."""
    view: np.ndarray = np.ascontiguousarray(values, dtype).view()
    view.flags.writeable = False
    return view
