"""Tables without the headings of a link table: matrices, and bare lists of links."""

import re
from collections import Counter
from dataclasses import replace
from decimal import Decimal

import numpy as np

from cmdp_lp.errors import InputError
from cmdp_lp.formats.base import cells
from cmdp_lp.formats.base.text import note, option, shown, warn
from cmdp_lp.formats.networks.columns import LINKS, SAY_COLUMNS, SAY_VALUES
from cmdp_lp.formats.networks.links import assemble, chance_parser, read_links
from cmdp_lp.formats.networks.options import KINDS, Options
from cmdp_lp.formats.tables.table import Table
from cmdp_lp.forwarding.base.network import Network
from cmdp_lp.forwarding.base.trace import Tally

_ADD_HEADER = "start the file with a header such as src,dst,pdr"


def is_labelled_matrix(table: Table) -> bool:
    """Whether the headings after the first name the same nodes as the first column."""
    return len(table) == len(table.header) - 1 >= 2 and cells.name_alike(table.header[1:], table.columns[0])


def read_labelled_matrix(table: Table, options: Options) -> Network:
    """Return the network of a matrix with names along its top and down its side."""
    side = table.names(0)
    top = replace(
        table, header=[], columns=[table.header[1:]], origins=range(2, len(table.header) + 1), unit="column"
    ).names(0)
    if set(top) != set(side) and cells.name_alike(top, side):
        top = list(map(cells.without_prefix, top))
    for labels, what in ((side, "rows"), (top, "columns")):
        for node, count in Counter(labels).items():
            if count > 1:
                raise InputError(f"{table.name}: the matrix has two {what} for {shown(node)}; keep one")
    return _read_matrix(
        replace(table, header=top, columns=table.columns[1:]), side, top, table.header[0], options
    )


def _end_of_rows(corner: str) -> str | None:
    """Return the end that a corner such as `rx\\tx` or `columns: senders` gives to the rows."""
    text = corner.casefold()
    words = re.findall(r"[^\W_]+", text)
    ends = [role for word in words if (role := LINKS.role(word.removesuffix("s"))) in LINKS.keys]
    if not ends:
        role = LINKS.role(corner) or LINKS.loose_role(corner)
        return role if role in LINKS.keys else None
    is_of_columns = re.match(r"(?:(?!row|↓).)*(?:\bcol|→.*↓)", text[:200])
    return LINKS.keys[ends[0] == "src"] if is_of_columns else ends[0]


def _is_pivot(table: Table) -> bool:
    """Whether the corner names an end, and the rest is a matrix, whose two sides may differ."""
    corner, *labels = table.header
    if not (len(table) and labels and _end_of_rows(corner)) or any(
        LINKS.role(label) not in (None, *LINKS.keys) or re.match(r"0?[.,][0-9]|.*%", label)
        for label in labels
    ):
        return False
    if not all(_is_entry(cell) for cell in table.columns[1]):
        return False
    if not all(cell.strip().isdecimal() for cell in table.columns[1]):
        return True
    # Whole numbers in the second column may be receivers, under a heading or with none.
    is_link = len(labels) == 2 and cells.is_number(labels[1])
    return not is_link and not set(map(cells.name, labels)).isdisjoint(map(cells.name, table.columns[0]))


def _headed(table: Table) -> Table:
    """Take the first row for the header."""
    return replace(table.take(range(1, len(table))), header=[cells.tidy(texts[0]) for texts in table.columns])


def _with_axis_names(table: Table) -> Table:
    """Undo the rows on which pandas names the values, the top and the side of a pivot table."""
    if len(table) < 2 or len(table.header) < 2:
        return table
    if not table.header[0] and set(map(LINKS.role, table.header[1:])) <= {*KINDS, "unclear"}:
        table = _headed(table)
    side, *rest = (texts[0].strip() for texts in table.columns)
    if not any(rest) and {_end_of_rows(side), _end_of_rows(table.header[0])} == set(LINKS.keys):
        return replace(_headed(table), header=[side, *table.header[1:]])
    return table


def _is_numbering(top: list[str]) -> bool:
    """Whether these are the headings that R and pandas give to columns that have none."""
    forms = (("V", 1), ("X", 1), ("", 0))
    return len(top) > 1 and any(
        top == [f"{mark}{base + at}" for at in range(len(top))] for mark, base in forms
    )


def _names_only_columns(table: Table, options: Options) -> bool:
    """Whether this is a square matrix that was saved without the names of its rows."""
    top = list(table.header)
    return (
        len(table) == len(set(map(cells.name, top))) == len(top)
        and (_is_numbering(top) or not any(map(_is_entry, top)))
        and len({texts[at].strip() for at, texts in enumerate(table.columns)}) == 1
        and all(top)
        and _is_bare_matrix(table, options)
    )


def read_grid(table: Table, options: Options) -> Network:
    """Return the network of a table in which no header was found."""
    if options.columns is not None:
        top = _headed(table).header
        if not any(cells.is_number(cell) for cell in top) and not cells.is_missing(top[-1]):
            table = _headed(table)
        return read_links(table, options, (0, 1) if len(top) > 1 else None)
    if not _is_bare_matrix(table, options):
        table = replace(table, columns=[column for column in table.columns if any(map(str.strip, column))])
    headed = _with_axis_names(_headed(table))
    top = list(headed.header)
    if (is_labelled_matrix(headed) and _has_labels(headed, options)) or (top and _is_pivot(headed)):
        return read_labelled_matrix(headed, options)
    if _is_bare_matrix(table, options):
        nodes = [str(node) for node in range(len(table))]
        return _read_matrix(table, nodes, nodes, "", options)
    if _names_only_columns(headed, options):
        nodes = [cells.without_prefix(label) if _is_numbering(top) else cells.name(label) for label in top]
        return _read_matrix(headed, nodes, nodes, "", options)
    first = int(top[:1] == [""])
    if (
        len(headed)
        and _is_numbering(top[first:])
        and (top[first] != "0" or not _is_entry(headed.columns[first][0]))
    ):
        note("the first row only numbers the columns")
        return read_grid(replace(headed, header=[], columns=headed.columns[first:]), options)
    if len(top) > 2 and not top[0] and len(headed):
        rows, columns = set(map(cells.name, headed.columns[0])), set(map(cells.name, top[1:]))
        raise InputError(
            f"{table.name}: a matrix needs each node once along the top and once down the side; only along "
            f"the top: {shown(sorted(columns - rows))}, only down the side: {shown(sorted(rows - columns))}; "
            f"if that is meant, write from/to in the corner, and if this is a list of links, {_ADD_HEADER}"
        )
    if len(top) < 3 or not any(cells.is_number(cell) or cells.is_missing(cell) for cell in top[2:]):
        raise InputError(
            f"{table.place(0)}: found {shown(top)}, which is neither a header with src and dst, nor a "
            f"link, nor the top of a square matrix with the same names down its side; {_ADD_HEADER}, "
            f"or {SAY_COLUMNS}"
        )
    if len(top) > 3 and options.column is None:
        raise InputError(
            f"{table.name}: {len(table)} rows and {len(top)} columns with no header are not a square "
            f"matrix; if they are links, {_ADD_HEADER},energy, or give the number of the one column to "
            f"read with {option('column')} and {SAY_VALUES}, or {SAY_COLUMNS}"
        )
    note("there is no header, so the first two columns are the ends")
    return read_links(table, options, (0, 1))


def _has_labels(table: Table, options: Options) -> bool:
    """Tell numbered nodes from a bare symmetric matrix, whose first row and column match as well."""
    corner, *labels = table.header
    numbers = [value for label in labels if (value := cells.number(cells.digits(label)[0])) is not None]
    if len(numbers) < len(labels) or not _is_entry(corner):
        return any(not _is_entry(label) for label in table.header)
    if any("%" in label for label in labels) or len(set(numbers)) < len(numbers):
        return False
    if options.values != "etx" and max(numbers) > (100 if options.percent else 1):
        return True
    if cells.is_number(corner) or any(number != number.to_integral_value() for number in numbers):
        return False
    if len(numbers) > 2 and min(numbers) <= 1 and max(numbers) - min(numbers) == len(numbers) - 1:
        return True
    raise InputError(
        f"{table.name}: the numbers along the top and down the side could be nodes or links; write "
        "from/to in the corner if they are nodes, and otherwise add the nodes' names"
    )


def _is_entry(cell: str) -> bool:
    return cells.is_missing(cell) or cell.strip() in ("inf", "Inf") or cells.is_number(cell)


def _is_bare_matrix(table: Table, options: Options) -> bool:
    size = len(table)
    if size != len(table.columns) or size < 2 or options.column is not None:
        return False
    if not all(map(_is_entry, (*table.columns[0], *table.columns[1]))):
        return False
    if size != 3:
        return True
    # Three links between numbered nodes are a square of numbers too.
    first, second, third = (
        [cells.number(cells.digits(cell)[0]) for cell in column] for column in table.columns
    )
    ends = [end for end in first + second if end is not None and end == end.to_integral_value()]
    if len(ends) < 6 or any("%" in cell for cell in (*table.columns[0], *table.columns[1])):
        return True
    in_range = max(ends) <= 1 or options.percent or options.values == "etx"
    if in_range and first[0] == second[1] == third[2]:
        raise InputError(
            f"{table.name}: three rows of three numbers could be three links or a matrix; {_ADD_HEADER}, "
            "or put the nodes' names along the top and down the side"
        )
    return False


def _read_matrix(table: Table, side: list[str], top: list[str], corner: str, options: Options) -> Network:
    options.refuse(["column", "columns"], table.name, "a matrix")
    stated = LINKS.role(corner)
    kind = options.values or (stated if stated in KINDS else None)
    if kind is None:
        raise InputError(f"{table.name}: the matrix could hold delivery or loss; {SAY_VALUES}")
    if stated in KINDS and stated != kind:
        raise InputError(f"{table.name}: {option('values')} says {kind}, but the corner says {shown(corner)}")
    if kind == "etx":
        options.refuse(["percent"], table.name, "an ETX")
    scale = Decimal(100) if options.percent else cells.scale(corner) or Decimal(1)
    parse_link = chance_parser(table, kind, scale)
    turned = _end_of_rows(corner) == "dst"
    note(
        f"a matrix of {kind}{f' divided by {scale:f}' * (scale != 1)}, whose rows are "
        + (f"receivers, as its corner {shown(corner)} says" if turned else "senders")
    )

    def parse(cell: str) -> tuple[float, float]:
        if cells.is_missing(cell) or (kind == "etx" and cells.number(cells.digits(cell)[0]) == 0):
            return 0.0, 1.0
        return parse_link(cell)

    position = {node: at for at, node in enumerate(dict.fromkeys(side + top))}
    ends, chances = [], []
    for at, node in enumerate(top):
        column = table.array(at, parse)
        # A matrix needs a cell for every pair, so its zeros are not links that failed.
        rows = np.flatnonzero(column[:, 0])
        ends.append([rows, np.full_like(rows, position[node])])
        chances.append(column[rows])
    links, values = np.hstack(ends), np.vstack(chances)
    if kind == "loss" and (perfect := np.count_nonzero((values[:, 1] == 0) & (links[0] != links[1]))):
        warn(
            f"{table.name}: {perfect} losses of 0 are read as perfect links; "
            "where there is no link, write 1 or leave the cell empty"
        )
    pdr, loss = values.T
    return assemble(
        table.name,
        Tally(list(position), links[::-1] if turned else links, pdr, loss, skipped=table.skipped),
        options,
        lambda at: table.place(links[0, at]),
    )
