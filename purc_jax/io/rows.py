"""From rows of text to a table: find the header, and store the cells compactly."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice

import numpy as np

from ..errors import InputError
from .cells import TEXT
from .fields import Field, name_key
from .limits import check_size
from .notices import warn
from .table import Table

Row = tuple[int, list[str]]
"""A line number and the cells on that line."""

HEADER_SEARCH_ROWS = 100
_CELLS_PER_BLOCK = 2**14


def stack_rows(source: str, header: Sequence[str], rows: Iterable[Row]) -> Table:
    """The table of rows that are as long as the header.

    It goes block by block, because a Python string takes four times the memory of a stored cell.
    """
    check_size(source, len(header), "columns")
    rows, count = iter(rows), 0
    blocks, lines = [np.empty((0, len(header)), TEXT)], [np.empty(0, np.int64)]
    while block := list(islice(rows, _CELLS_PER_BLOCK // len(header) + 1)):
        count += len(block) * len(header)
        check_size(source, count, "cells")
        lines.append(np.array([line for line, _ in block]))
        blocks.append(np.strings.strip(np.array([row for _, row in block], TEXT)))
    data = [np.concatenate([block[:, at] for block in blocks]) for at in range(len(header))]
    return Table(source, header, data, np.concatenate(lines))


def table_from_rows(
    source: str,
    rows: Iterable[Row],
    expect: Sequence[Field],
    columns: Mapping[str, str],
    line_word: str = "line",
) -> Table:
    """The table under the header, without the title above it, blank rows and comments."""
    rows = (row for row in rows if not _is_empty(row[1]))
    top = list(islice(rows, HEADER_SEARCH_ROWS))
    if not top:
        raise InputError(f"{source} is empty")
    named = named_header(top, expect, columns)
    at = _first_full_row(top) if named is None else named
    header = top[at][1]
    width = _extent(header)
    for line, row in top[:at]:
        if sum(bool(cell.strip()) for cell in row) == width and not row[0].startswith("#"):
            warn(f"{source}, {line_word} {line}: passed over as a title, though as full as a row")
            break

    def body() -> Iterator[Row]:
        for line, row in chain(top[at + 1 :], rows):
            if row == header and named is not None:  # files joined end to end repeat it
                continue
            if len(row) > width and _extent(row) > width:
                raise InputError(
                    f"{source}, {line_word} {line}: {_extent(row)} cells, but the header on "
                    f"{line_word} {top[at][0]} has {width}"
                )
            yield line, row if len(row) == width else (row + [""] * width)[:width]

    table = stack_rows(source, [name.strip() for name in header[:width]], body())
    # A sheet may leave its first columns empty; a matrix has only its corner empty.
    used = [at for at, name in enumerate(table.header) if name or (table.data[at] != "").any()]
    names = [table.header[at] or f"column_{at + 1}" for at in used]
    return Table(source, names, [table.data[at] for at in used], table.lines, line_word)


def named_header(
    rows: Sequence[Row], expect: Sequence[Field], columns: Mapping[str, str]
) -> int | None:
    """The index of the first row that names every expected field."""
    for index, (_, row) in enumerate(rows):
        if expect and all(field.matches(row, columns) for field in expect):
            return index
    return None


def refuse_row_of_sums(table: Table) -> None:
    """For a last row that brings a new node: a spreadsheet's sums would pass for such a row."""
    for column in table.data:
        if len(table) > 1 and name_key(str(column[-1])) in ("total", "totals", "grandtotal", "sum"):
            raise table.error(-1, f"'{column[-1]}' marks a row of sums; delete it")


def _first_full_row(rows: Sequence[Row]) -> int:
    extents = [_extent(row) for _, row in rows]
    counts = Counter(extents)
    usual = max(counts, key=lambda extent: (extent > 1, counts[extent], extent))
    return next(index for index, extent in enumerate(extents) if extent >= usual)


def _extent(row: list[str]) -> int:
    """The number of cells up to the last one that is filled."""
    return next((at for at in range(len(row), 0, -1) if row[at - 1].strip()), 0)


def _is_empty(row: list[str]) -> bool:
    first = row[0].strip() if row else ""
    return (not first or first[0] == "#") and _extent(row) <= 1
