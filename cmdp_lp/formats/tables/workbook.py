"""Tables in Excel workbooks."""

import csv
import io
import re
from contextlib import closing
from dataclasses import replace
from decimal import Decimal
from typing import Any, NamedTuple

from cmdp_lp import limits
from cmdp_lp.errors import InputError, suggestion
from cmdp_lp.formats.base import cells
from cmdp_lp.formats.base.text import check_unpacked_size, note, noting, option, reading, shown
from cmdp_lp.formats.tables.delimited import ROWS, parse_table
from cmdp_lp.formats.tables.table import Table, Vocabulary

# In a number format, what is quoted, escaped, in brackets or used as padding is shown but does not scale.
_DECORATION = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')


class _Sheet(NamedTuple):
    title: str
    text: str
    points_are_decimal: bool


def is_workbook(data: bytes) -> bool:
    """Whether a file starts like an Excel workbook, old or new."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_sheet(data: bytes, name: str, vocabulary: Vocabulary, sheet: str | None) -> Table:
    """Return the table on `sheet`, or on the only visible sheet that has one."""
    if not data.startswith(b"PK"):
        raise InputError(f"{name}: this is an old or password-protected workbook; save it as .xlsx or CSV")
    sheets = [found for found in _sheets(data, name, sheet) if found.text.strip(",\r\n ")]
    if not sheets:
        raise InputError(f"{name}: the {'workbook' if sheet is None else f'sheet {shown(sheet)}'} is empty")
    with noting():  # what is noted of the sheets passed over would mislead
        tables = [
            replace(
                parse_table(text, f"{name}, sheet {title!r}", vocabulary, ","), points_are_decimal=decimal
            )
            for title, text, decimal in sheets
        ]
    tables = [table for table in tables if table.header] or tables
    if len(tables) > 1:
        titles = [found.title for found in sheets]
        raise InputError(f"{name}: choose one of the sheets {titles} with {option('sheet')}")
    note(f"a workbook{tables[0].name.removeprefix(name)}")
    return replace(tables[0], unit="row")


def _sheets(data: bytes, name: str, wanted: str | None) -> list[_Sheet]:
    """Return sheets as CSV, a line to a row, so that one reader finds the table in both formats."""
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise InputError(f"{name}: reading .xlsx needs `pip install openpyxl`; or save it as CSV") from None

    with reading(name, "an .xlsx workbook"):
        check_unpacked_size(data, name)
        with (
            closing(load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as results,
            closing(load_workbook(io.BytesIO(data), read_only=True)) as formulas,
        ):
            titles = [sheet.title for sheet in results.worksheets]
            if wanted is None:
                chosen = [title for title in titles if results[title].sheet_state == "visible"]
            elif not (chosen := [title for title in titles if title.casefold() == wanted.casefold()]):
                raise InputError(f"{name}: no sheet {shown(wanted)} in {titles}{suggestion(wanted, titles)}")
            return [_as_csv(results[title], formulas[title], name) for title in chosen]


def _as_csv(results: Any, formulas: Any, name: str) -> _Sheet:
    # Some programs state a sheet's size wrongly, and openpyxl would stop there.
    results.reset_dimensions()
    formulas.reset_dimensions()
    rows, width, typed_thousands = [], 0, False
    for number, row in enumerate(results.iter_rows(), 1):
        ROWS.check(number, name)
        rows.append([_text(cell) for cell in row])
        # Only a number that was typed as text can have a point that separates thousands.
        typed_thousands |= any(cell.data_type == "s" and cells.has_two_readings(_text(cell)) for cell in row)
        width = max(width, len(row))
        limits.FILE_BYTES.check(number * width, name)
    if any("" in row for row in rows):
        _require_results(results, formulas, name)
    text = io.StringIO()
    csv.writer(text).writerows(row + [""] * (width - len(row)) for row in rows)
    return _Sheet(results.title, text.getvalue(), not typed_thousands)


def _require_results(results: Any, formulas: Any, name: str) -> None:
    """Refuse a formula that was never calculated, since it would pass for an empty cell."""
    for computed, written in zip(results.iter_rows(), formulas.iter_rows(), strict=True):
        for result, cell in zip(computed, written, strict=True):
            if cell.data_type == "f" and result.value is None and result.data_type != "str":
                raise InputError(
                    f"{name}, sheet {results.title!r}, cell {cell.coordinate}: the formula has no stored "
                    "result; open the workbook in a spreadsheet program and save it"
                )


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if cell.data_type == "n" and "%" in _DECORATION.sub("", cell.number_format).partition(";")[0]:
        return f"{Decimal(repr(value)).scaleb(2, cells.EXACT):f}%"
    # A sign that is only shown leaves the number alone, but still tells the reader that 0.5 is 0.5%.
    if cell.data_type == "n" and re.search(r'"[^"]*%[^"]*"|\\%', cell.number_format.partition(";")[0]):
        return f"{value}%"
    return str(value).replace("\r", " ").replace("\n", " ").replace("\0", "")
