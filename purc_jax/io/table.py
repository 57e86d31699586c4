"""The table under every format: named columns whose cells know where they came from."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from ..errors import InputError
from ..network import Id, Network, id_array
from . import cells
from .fields import Field
from .notices import warn


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """Rows under a header. `read_table` makes one from any tabular source.

    Attributes:
        source: The name of the file, for messages.
        header: The column names.
        data: One array for each column: numbers, or stripped text.
        lines: Where each row is in the file.
        line_word: What `lines` counts: "line", "row" and so on.
        columns: The user's choice of column for some fields.
        decimal: The decimal mark, or None to tell it from the cells.
        usual_decimal: The mark assumed where the cells leave it open; None if that is unsafe.
        typed: The source tells text from numbers, so the id "7" is not the id 7.
    """

    source: str
    header: Sequence[str]
    data: Sequence[np.ndarray]
    lines: np.ndarray
    line_word: str = "line"
    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    decimal: str | None = None
    usual_decimal: str | None = "."
    typed: bool = False

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: np.ndarray) -> "Table":
        """The table of some rows, chosen by index or by mask."""
        data = [column[rows] for column in self.data]
        return dataclasses.replace(self, data=data, lines=self.lines[rows])

    def place(self, row: int) -> str:
        """The file and line of a row."""
        return f"{self.source}, {self.line_word} {self.lines[row]}"

    def error(self, row: int, cause: str) -> InputError:
        """An error, to be raised, that names the file and line of a row."""
        return InputError(f"{self.place(row)}: {cause}")

    def find(self, field: Field) -> str | None:
        """The name of a field's column, or None. Two candidates are an error."""
        found = field.matches(self.header, self.columns)
        if len(found) > 1:
            raise InputError(
                f"{self.source}: both '{found[0]}' and '{found[1]}' could be the '{field.name}' "
                f"column; choose with the columns option, as in {field.name}={found[0]}"
            )
        if not found and field.name in self.columns:
            raise InputError(
                f"{self.source} has no column '{self.columns[field.name]}'; "
                f"its columns are: {listing(self.header)}"
            )
        return found[0] if found else None

    def require(self, field: Field) -> str:
        """The name of a field's column, which must be there."""
        name = self.find(field)
        if name is None:
            raise InputError(
                f"{self.source} has no '{field.name}' column; its columns are: "
                f"{listing(self.header)}. Name one with the columns option, as in {field.name}=NAME"
            )
        return name

    def text(self, name: str) -> np.ndarray:
        """A column as text, with "" for a blank."""
        column = self._column(name)
        return column if column.dtype == cells.TEXT else cells.text_column(column.tolist())

    def numbers(self, name: str, *, strict: bool = True) -> Float[np.ndarray, " rows"]:
        """A column as float64. A blank or bad cell is an error, or NaN if not `strict`."""
        column = self._column(name)
        if column.dtype == cells.TEXT:
            values = cells.parse_numbers(column, self._decimal_of(name))
        else:
            values = column.astype(np.float64)
        if strict and (bad := np.flatnonzero(np.isnan(values))).size:
            raise self.number_error(bad[0], name)
        return values

    def numeric_columns(self, names: Iterable[str]) -> tuple[dict[str, np.ndarray], dict[str, str]]:
        """The columns that hold only numbers, and for each other one the reason."""
        numbers, unusable = {}, {}
        for name in names:
            try:
                numbers[name] = self.numbers(name)
            except InputError as error:
                unusable[name] = str(error)
        return numbers, unusable

    def number_error(self, row: int, name: str) -> InputError:
        """The error for a cell that should hold a number."""
        cell = cells.text_column(self._column(name)[row : row + 1].tolist())[0]
        cause = f"holds '{cell[:60]}', which is not a number" if cell else "is blank or NaN"
        return self.error(row, f"column '{name}' {cause}")

    def ids(self, *names: str) -> np.ndarray:
        """Columns of ids, one after the other: integers if all of them are, and else strings."""
        parts = [self._distinct_ids(name) for name in names]
        labels = [label for distinct, _ in parts for label in distinct]
        keep_text = self.typed and all(self._column(name).dtype == cells.TEXT for name in names)
        are_integers = not keep_text and all(map(cells.is_integer, labels))
        if not (keep_text or are_integers) and (grouped := cells.grouped_integer(labels)):
            warn(
                f"{self.source}: ids are read as text, because '{grouped}' is no plain integer; "
                "if it has a thousands separator, save the ids without"
            )
        starts = np.cumsum([0] + [len(distinct) for distinct, _ in parts])
        index = np.concatenate(
            [start + rows for start, (_, rows) in zip(starts, parts, strict=False)]
        )
        return id_array(list(map(int, labels)) if are_integers else labels)[index]

    def nodes(self, name: str, net: Network) -> Int[np.ndarray, " rows"]:
        """A column of node ids as positions in `net`."""
        return self.lookup(name, node_positions(net), "node")

    def lookup(
        self, name: str, positions: Mapping[Id, int], noun: str, *, strict: bool = True
    ) -> Int[np.ndarray, " rows"]:
        """The `positions` of a column of ids. An unknown id is an error, or −1 if not `strict`."""
        distinct, rows = self._distinct_ids(name)
        found = np.array([_position(label, positions) for label in distinct], np.int32)[rows]
        if strict and (unknown := np.flatnonzero(found < 0)).size:
            raise self.error(
                unknown[0],
                f"{noun} '{distinct[rows[unknown[0]]][:60]}' is not in the network, whose {noun} "
                f"ids are {listing(list(positions), 3)}",
            )
        return found

    @cached_property
    def _index(self) -> dict[str, int]:
        uses = Counter(self.header)
        return {name: index for index, name in enumerate(self.header) if uses[name] == 1}

    def _column(self, name: str) -> np.ndarray:
        if name not in self._index:
            problem = "more than one column" if name in self.header else "no column"
            raise InputError(f"{self.source} has {problem} called '{name}'")
        return self.data[self._index[name]]

    def _distinct_ids(self, name: str) -> tuple[list[str], Int[np.ndarray, " rows"]]:
        """The distinct ids of a column as text, and which of them each row has."""
        column = self._column(name)
        seen: dict[object, int] = {}
        rows = np.fromiter((seen.setdefault(cell, len(seen)) for cell in column), np.int32)
        distinct = [cells.cell_text(cell) for cell in np.array(list(seen), column.dtype).tolist()]
        for index, label in enumerate(distinct):
            if not label or cells.is_rounded(label):
                cause = (
                    f"holds '{label}', an id that lost digits to rounding" if label else "is blank"
                )
                raise self.error(int(np.argmax(rows == index)), f"column '{name}' {cause}")
        return (distinct if self.typed else list(map(cells.plain_id, distinct))), rows

    def _decimal_of(self, name: str) -> str:
        """A column's decimal mark: as the user says, as it shows, or as the other columns do."""
        column = self._column(name)
        if mark := self.decimal or cells.proven_decimal(column):
            return mark
        row = next((row for row in cells.with_marks(column) if cells.readings(column[row])), None)
        if row is None:
            return "."
        written = "." if "." in column[row] else ","
        shown = self._proven_decimals or {self.usual_decimal}
        if shown == {written} or (written == self.usual_decimal and written in shown):
            return written
        # A mark is taken for a thousands separator only in the file's own convention.
        if self._proven_decimals == {self.usual_decimal or ","}:
            return self.usual_decimal or ","
        raise self.error(
            row,
            f"in column '{name}', '{column[row]}' could have a decimal mark or a thousands "
            "separator; set the decimal option to '.' or ','",
        )

    @cached_property
    def _proven_decimals(self) -> set[str | None]:
        texts = (column for column in self.data if column.dtype == cells.TEXT)
        return set(map(cells.proven_decimal, texts)) - {None}


def node_positions(net: Network) -> dict[Id, int]:
    """The position of each node, by id."""
    return {node: position for position, node in enumerate(net.node_ids.tolist())}


def listing(items: Sequence[object] | np.ndarray, most: int = 30) -> str:
    """The first few items, for a message."""
    return ", ".join(str(item)[:40] for item in items[:most]) + (", …" if len(items) > most else "")


def _position(label: str, positions: Mapping[Id, int]) -> int:
    """Find an id however the file spells it: as text, as an integer, or guarded by a quote."""
    for spelling in (label, label.removeprefix("'")):
        if spelling in positions:
            return positions[spelling]
    is_integer = len(label) < 40 and label.removeprefix("-").isdecimal()
    return positions.get(int(label), -1) if is_integer else -1
