"""Tell the format of a source, and open it."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypedDict, TypeGuard, Unpack

from ..errors import InputError
from .delimited import read_delimited
from .fields import Field
from .frames import is_frame, table_from_frame
from .parquet import read_parquet
from .table import Table
from .text import PathLike, decode, read_bytes, suffix_of
from .tntp import TntpFile, has_metadata
from .xlsx import read_xlsx

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "PathLike | pd.DataFrame"

_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as .xlsx or CSV",
    b"\x89HDF": "an HDF5 file; only trips are read from one, and its name must end in .omx",
}


class TableOptions(TypedDict, total=False):
    """What the user can tell any reader about a table.

    Attributes:
        columns: The file's name for a field, as in `{"from": "A_ID", "to": "B_ID"}`.
        sheet: The sheet of a workbook.
        encoding: The code page of a text file that is not Unicode, such as "cp1250".
        decimal: The decimal mark, "." or ",", where the cells leave it open.
    """

    columns: Mapping[str, str] | None
    sheet: str | None
    encoding: str | None
    decimal: str | None


def read_table(
    source: Source, expect: Sequence[Field] = (), **options: Unpack[TableOptions]
) -> Table:
    """Read a CSV, TSV, Parquet or xlsx file, or a pandas frame.

    The fields in `expect` serve to find the header under a title, and the sheet in a workbook.
    """
    table = open_source(source, expect, options)
    if isinstance(table, TntpFile):
        raise InputError(f"{source} is a TNTP file, but a table with a header is needed")
    return table


def open_source(source: Source, expect: Sequence[Field], options: TableOptions) -> Table | TntpFile:
    """Open a source by what it holds; the suffix of a file decides only for TNTP."""
    if unknown := set(options) - set(TableOptions.__annotations__):
        raise TypeError(f"unexpected keyword argument '{unknown.pop()}'")
    columns, decimal = options.get("columns") or {}, options.get("decimal")
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal option must be '.' or ',', not '{decimal}'")
    if is_frame(source):
        table: Table | TntpFile = table_from_frame(source)
    elif is_path(source):
        table = _open_file(os.fspath(source), expect, columns, options)
    else:
        raise InputError(f"expected a path or a pandas frame, not {type(source).__name__}")
    if isinstance(table, TntpFile):
        return table
    return dataclasses.replace(table, columns=columns, decimal=decimal)


def is_path(source: object) -> TypeGuard[PathLike]:
    """Whether a source names a file or a folder."""
    return isinstance(source, str | os.PathLike)


def _open_file(
    path: str, expect: Sequence[Field], columns: Mapping[str, str], options: TableOptions
) -> Table | TntpFile:
    content = read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        return read_xlsx(path, content, expect, columns, options.get("sheet"))
    if content.startswith(b"PAR1\x15"):
        return read_parquet(path, content)
    if kind := _UNREADABLE.get(content[:4]):
        raise InputError(f"{path} is {kind}")
    text = decode(content, path, options.get("encoding"))
    del content
    if suffix_of(path) == ".tntp" or has_metadata(text):
        return TntpFile(path, text, columns)
    return read_delimited(path, text, expect, columns)
