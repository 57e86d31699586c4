"""JAX waits forever in a process that was forked after it started. Say so instead."""

import os

from jax._src.xla_bridge import backends_are_initialized

from ..errors import PurcError

_has_lost_its_threads = False


def refuse_if_forked() -> None:
    if _has_lost_its_threads:
        raise PurcError(
            "this process was forked after JAX had started, and would hang; start workers with "
            'multiprocessing.get_context("spawn"), or with joblib'
        )


def _note_fork() -> None:
    global _has_lost_its_threads
    _has_lost_its_threads = backends_are_initialized()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
