"""Workspaces that threads borrow, since fresh memory is slow to touch for the first time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

Memory = TypeVar("Memory")


class Pool(Generic[Memory]):
    def __init__(self, allocate: Callable[[], Memory]) -> None:
        self._allocate = allocate
        self._spare: list[Memory] = []

    @contextmanager
    def borrow(self) -> Iterator[Memory]:
        try:
            memory = self._spare.pop()
        except IndexError:
            memory = self._allocate()
        yield memory
        self._spare.append(memory)
