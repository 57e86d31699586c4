"""Excel workbooks, through openpyxl."""

from __future__ import annotations

import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import TYPE_CHECKING

from ..errors import InputError, import_extra
from .cells import cell_text
from .fields import Field
from .limits import check_size
from .rows import HEADER_SEARCH_ROWS, Row, named_header, table_from_rows
from .table import Table, listing

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

# The XML parsers that openpyxl may use both raise a kind of SyntaxError.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, SyntaxError, ValueError)


def read_xlsx(
    source: str,
    content: bytes,
    expect: Sequence[Field],
    columns: Mapping[str, str],
    sheet: str | None,
) -> Table:
    """The table on a sheet. A formula counts as the value that was saved with it."""
    openpyxl = import_extra("openpyxl", "tables")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_size(source, sum(part.file_size for part in archive.infolist()), "bytes")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            page = _choose_sheet(source, book.worksheets, expect, columns, sheet)
            name = f"{source}, sheet '{page.title}'"
            return table_from_rows(name, _rows(page), expect, columns, "row")
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{source} is damaged, or is not an Excel workbook ({error})") from None


def _choose_sheet(
    source: str,
    pages: list[Worksheet],
    expect: Sequence[Field],
    columns: Mapping[str, str],
    sheet: str | None,
) -> Worksheet:
    if sheet is not None:
        chosen = [page for page in pages if page.title.casefold() == sheet.casefold()]
    else:
        tops = {page: list(islice(_rows(page), HEADER_SEARCH_ROWS)) for page in pages}
        named = [page for page in pages if named_header(tops[page], expect, columns) is not None]
        filled = [page for page in pages if any(sum(map(bool, row)) > 1 for _, row in tops[page])]
        chosen = named or filled or pages[:1]
    if len(chosen) != 1:
        problem = "several sheets that could be meant" if chosen else f"no sheet '{sheet}'"
        titles = listing([page.title for page in chosen or pages])
        raise InputError(f"{source} has {problem}; set the sheet option to one of: {titles}")
    return chosen[0]


def _rows(page: Worksheet) -> Iterator[Row]:
    page.reset_dimensions()  # some programs declare too few rows, and the rest would be lost
    for line, values in enumerate(page.iter_rows(values_only=True), 1):
        yield line, [_cell(value) for value in values]


def _cell(value: object) -> str:
    text = cell_text(value)
    # A fourth decimal shows that the point of a stored 1.234 is no thousands separator.
    return (
        text + "0" if isinstance(value, float) and text[-4:-3] == "." and "e" not in text else text
    )
