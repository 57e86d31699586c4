"""How kernels are compiled."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

_njit: Any = numba.njit
# Without Numba's runtime (`_nrt`), passing a workspace costs no reference counting.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
_INTERNAL = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing and releases the GIL, and cache it on disk."""
    # Numba's cache misses changes to a callee in another file, unless the name changes with them.
    function.__qualname__ += "_" + hashlib.blake2b(_SOURCES, digest_size=6).hexdigest()
    return _njit(nogil=True, cache=True, **_OPTIONS)(function)


def step(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call; it is cached as part of them."""
    return _njit(**_INTERNAL)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a step of an inner loop into its callers."""
    return _njit(forceinline=True, **_INTERNAL)(function)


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
