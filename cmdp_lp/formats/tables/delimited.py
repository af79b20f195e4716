"""Finding the table in delimited text: its separator, its header and its rows."""

import csv
import io
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice, repeat
from typing import NamedTuple

from cmdp_lp import limits
from cmdp_lp.errors import InputError
from cmdp_lp.formats.base import cells
from cmdp_lp.formats.base.text import shown, warn
from cmdp_lp.formats.tables.table import SPREADSHEET_ERRORS, Table, Vocabulary

# A space stands for any run of blanks. Separators that are rarer inside a cell come first.
SEPARATORS = ("\t", ";", "|", ",", " ")
ROWS = limits.LINKS._replace(unit="rows", advice="cut the file down to the part you need")
CELLS = limits.Limit(10 * ROWS.most, "cells", "leave out the columns you do not need")
_ROWS_SEARCHED = 60


class _Row(NamedTuple):
    line: int
    last_line: int
    cells: list[str]
    comment: bool


def parse_table(
    text: str, name: str, vocabulary: Vocabulary, separators: Sequence[str] = SEPARATORS
) -> Table:
    """Return the table in `text`. Its header is empty if no row has the vocabulary's key columns."""
    ROWS.check(max(text.count("\n"), text.count("\r")), name)
    CELLS.check(max(map(text.count, separators)), name)
    lines = io.StringIO(text, newline="").readlines()
    while lines and lines[-1].isspace():
        lines.pop()
    samples = {separator: _sample(lines, separator, name) for separator in separators}
    found = _find_header(samples, vocabulary)
    if found is None:
        separator = _likeliest_separator(samples)
        return _headerless(list(_rows(lines, 0, separator, name)), separator, name)

    separator, top = found
    header = [cells.tidy(cell) for cell in top.cells]
    for row in samples[separator]:
        if row.line < top.line and not row.comment and _is_data(row.cells, header, vocabulary):
            raise InputError(
                f"{name}, line {row.line}: this looks like data, but the header is on line {top.line}; "
                "move the header to the top"
            )
    if columns := _split_at_once(lines[top.last_line :], separator, header):
        return Table(
            name, header, columns, range(top.last_line + 1, len(lines) + 1), "line", separator == ","
        )
    return _split_by_row(lines, top._replace(cells=header), separator, vocabulary, name)


def _split_by_row(lines: list[str], top: _Row, separator: str, vocabulary: Vocabulary, name: str) -> Table:
    """Return the table under the header `top`, leaving out comments and repeats of the header."""
    header = top.cells
    body = _rows(lines, top.last_line, separator, name)
    rows = [row for row in body if row.cells[0].strip() != header[0] or _stripped(row.cells) != header]
    ends_early = bool(rows) and not rows[-1].comment and len(rows[-1].cells) < len(header)
    # An empty next hop means something, so a row must reach every column that names a node.
    least = 1 + max(at for at, text in enumerate(header) if vocabulary.role(text) in vocabulary.keys)
    for row in rows:
        if len(row.cells) < least and not row.comment:
            raise InputError(
                f"{name}, line {row.line}: the row ends before the column {shown(header[least - 1])}; "
                "complete it, or start it with # if it is a note"
            )
    table = _assemble(rows, header, len(header), separator, name)
    return replace(table, ends_early=ends_early and not lines[-1].endswith(("\n", "\r")))


def _stripped(row: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in row]


def _rows(lines: list[str], start: int, separator: str, name: str) -> Iterator[_Row]:
    """Split the lines from `start` on into rows, leaving out the blank ones."""
    remaining = islice(lines, start, None)
    number = start
    for line in remaining:
        number = first = number + 1
        comment = line.lstrip(" ").startswith("#") and not line.startswith(SPREADSHEET_ERRORS)
        if comment or '"' not in line:
            row = line.split(None if separator == " " else separator)
        else:
            try:
                row, taken = _quoted_row(line, remaining, separator)
            except csv.Error as error:
                raise InputError(
                    f"{name}, line {first}: a quoted cell is not closed properly ({error}); "
                    "close it, and double any quotation mark inside it"
                ) from None
            number += taken - 1
            # A spreadsheet quotes a comment that has the separator in it.
            comment = row[0].startswith("# ") and not "".join(row[1:]).strip()
        if "".join(row).strip():
            yield _Row(first, number, row, comment)


def _quoted_row(line: str, remaining: Iterator[str], separator: str) -> tuple[list[str], int]:
    """Return the row that starts on `line`, and how many lines it takes."""
    if separator == " ":
        line = line.replace("\t", " ").strip() + "\n"
    # With balanced quotes, padding after them can be let through. Otherwise only strictness keeps a
    # stray quote from swallowing the rows below it.
    if line.count('"') % 2 == 0:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True)), 1
    reader = csv.reader(chain([line], remaining), delimiter=separator, skipinitialspace=True, strict=True)
    return next(reader), reader.line_num


def _sample(lines: list[str], separator: str, name: str) -> list[_Row]:
    """Return the first rows, as far as they can be split with this separator."""
    rows, wanted = [], _ROWS_SEARCHED
    with suppress(InputError):
        for row in _rows(lines, 0, separator, name):
            rows.append(row)
            wanted -= not row.comment
            if not wanted:
                break
    return rows


def _find_header(samples: dict[str, list[_Row]], vocabulary: Vocabulary) -> tuple[str, _Row] | None:
    """Return the row that is most like a header, with its separator.

    A title such as "Links from A to B" has the key words too, so rows compete on fitting the row
    below and on their share of known headings.
    """
    candidates = []
    for separator, rows in samples.items():
        below: list[str] | None = None
        for row in reversed(rows):
            headings = _uncommented(row.cells, separator) if row.comment else row.cells
            roles = [vocabulary.role(cell) for cell in headings[:1000]]
            # "tx,rx,0.9" is a link between nodes with unlucky names.
            is_link = len(headings) == 3 and cells.is_number(headings[2])
            if set(vocabulary.keys) <= set(roles) and not is_link:
                known = sum(role is not None for role in roles) / len(roles)
                fits = below is None or len(below) == len(headings)
                is_prose = row.comment or (separator == " " and known <= 0.5)
                if fits or not is_prose:
                    score = (not is_prose, fits, known, -row.line)
                    candidates.append((score, separator, row._replace(cells=headings)))
            if not row.comment:
                below = row.cells
    return max(candidates, key=lambda candidate: candidate[0])[1:] if candidates else None


def _uncommented(row: list[str], separator: str) -> list[str]:
    """NumPy and gnuplot write the header as a comment."""
    first = row[0].lstrip("# ")
    return [first, *row[1:]] if first or separator != " " else row[1:]


def _is_data(row: list[str], header: list[str], vocabulary: Vocabulary) -> bool:
    """Whether a row above the header has names under the key headings and a number under another."""
    pairs = [(vocabulary.role(heading), cell) for heading, cell in zip(header, row, strict=False)]
    return (
        len(row) <= len(header)
        and all(cell.strip() for role, cell in pairs if role in vocabulary.keys)
        and any(cells.is_number(cell) for role, cell in pairs if role not in vocabulary.keys)
    )


def _split_at_once(lines: list[str], separator: str, header: list[str]) -> list[list[str]] | None:
    """Return the columns of a table with nothing but plain, full rows, without a loop over them."""
    width = len(header)
    if separator == " " or set(map(str.count, lines, repeat(separator))) != {width - 1}:
        return None
    joined = separator.join(lines)
    if '"' in joined or "#" in joined:
        return None
    flat = joined.split(separator)
    columns = [flat[column::width] for column in range(width)]
    has_blank_or_header = {"", header[0]} & set(map(str.strip, columns[0]))
    return None if has_blank_or_header else columns


def _likeliest_separator(samples: dict[str, list[_Row]]) -> str:
    """Return the first separator that gives most rows three cells, or failing that, two."""
    for least in (3, 2):
        for separator, sample in samples.items():
            widths = [len(row.cells) for row in sample if not row.comment]
            if widths and 2 * sum(width >= least for width in widths) >= len(widths):
                return separator
    return next(iter(samples))


def _headerless(rows: list[_Row], separator: str, name: str) -> Table:
    widths = Counter(len(row.cells) for row in reversed(rows) if not row.comment)
    if not widths:
        raise InputError(f"{name}: the file has no rows, only comments or empty cells")
    width = widths.most_common(1)[0][0]

    senders = [cells.name(row.cells[0]) for row in rows if not row.comment][1 - width :]

    def lacks_corner(row: list[str]) -> bool:
        """R, and any table aligned with blanks, leave out the corner of a labelled matrix."""
        return len(row) == width - 1 and sorted(map(cells.name, row)) == sorted(senders)

    def is_title(row: list[str]) -> bool:
        if not "".join(row[1:]).strip():
            return not cells.is_number(row[0])
        return len(row) != width and not cells.is_number(row[-1]) and not lacks_corner(row)

    start = next((at for at, row in enumerate(rows) if not row.comment and not is_title(row.cells)), 0)
    rows = [row for at, row in enumerate(rows) if at >= start or row.comment]
    top = next(row for row in rows if not row.comment)
    if lacks_corner(top.cells):
        top.cells.insert(0, "")
    return _assemble(rows, [], width, separator, name)


def _assemble(rows: list[_Row], header: list[str], width: int, separator: str, name: str) -> Table:
    CELLS.check(len(rows) * width, name)
    rows, commented = _without_comments(rows, width, name)
    grid = [row.cells if len(row.cells) == width else _fitted(row, width, separator, name) for row in rows]
    columns = [[row[column] for row in grid] for column in range(width)]
    skipped = {"rows commented out": commented} if commented else {}
    return Table(name, header, columns, [row.line for row in rows], "line", separator == ",", skipped)


def _without_comments(rows: list[_Row], width: int, name: str) -> tuple[list[_Row], int]:
    """Drop the comments, and count those that are full rows. A name such as `#1` is not a comment."""
    full = [row for row in rows if row.comment and len(row.cells) == width]
    doubtful = [row for row in full if row.cells[0].strip()[1:2].strip() and "".join(row.cells[1:]).strip()]
    names = {cell.strip() for row in rows for cell in row.cells[1:]} if doubtful else set()
    data = {row.line for row in doubtful if row.cells[0].strip() in names or row.cells[1].startswith("#")}
    dropped = [row for row in doubtful if row.line not in data]
    if dropped:
        first = dropped[0].cells[0].strip()
        warn(
            f"{name}, line {dropped[0].line}: the row is taken as a comment; if {shown(first)} is a name, "
            "put it in double quotes, and if not, put a space after the #"
        )
    commented = sum(row.line not in data and any(map(cells.is_number, row.cells[1:])) for row in full)
    return [row for row in rows if not row.comment or row.line in data], commented


def _fitted(row: _Row, width: int, separator: str, name: str) -> list[str]:
    """Bring a row to the table's width, where that loses nothing and shifts no cell."""
    found, extra = row.cells, "".join(row.cells[width:]).strip()
    if len(found) < width and separator != " ":
        return found + [""] * (width - len(found))
    if len(found) > width and (not extra or extra.startswith("#") or " # " in found[width - 1]):
        return found[:width]
    advice = {
        ",": "put quotes round a name or a decimal number that has a comma in it",
        " ": 'put quotes round a name with a space, and write an empty cell as ""',
    }.get(separator, f"put quotes round a name with {separator!r} in it")
    raise InputError(
        f"{name}, line {row.line}: {len(found)} cells, but the table has {width} columns; {advice}"
    )
