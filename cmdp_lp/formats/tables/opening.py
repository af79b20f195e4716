"""Opening a file that holds a table, whether it is delimited text or a workbook."""

from collections.abc import Callable
from typing import TypeVar

from cmdp_lp.formats.base.text import FilePath, decode, inapplicable, read_bytes
from cmdp_lp.formats.tables.delimited import parse_table
from cmdp_lp.formats.tables.table import Table, Vocabulary
from cmdp_lp.formats.tables.workbook import is_workbook, read_sheet

T = TypeVar("T")


def open_table(
    path: FilePath,
    vocabulary: Vocabulary,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    other: Callable[[str], T | None] = lambda _: None,
) -> Table | T:
    """Return the table in a file. `Table.column` then gives each column by its role in the `vocabulary`.

    `other` sees a text file first. If it reads it as another format, its result is returned instead.
    """
    name, data = str(path), read_bytes(path)
    if is_workbook(data):
        if encoding is not None:
            raise inapplicable("encoding", name, "a workbook")
        return read_sheet(data, name, vocabulary, sheet)
    if sheet is not None:
        raise inapplicable("sheet", name, "a file that is not a workbook")
    text = decode(data, name, encoding)
    del data  # it may be hundreds of megabytes
    return parse_table(text, name, vocabulary) if (read := other(text)) is None else read
