"""Tables without the headings of a link table: square matrices, and bare lists of links."""

from dataclasses import replace

import numpy as np

from cmdp_lp.errors import InputError
from cmdp_lp.formats.base import cells
from cmdp_lp.formats.base.text import option, shown, warn
from cmdp_lp.formats.networks.links import SAY_VALUES, assemble, chance_parser, network_from_columns
from cmdp_lp.formats.networks.options import Options
from cmdp_lp.formats.tables.table import Table
from cmdp_lp.forwarding.base.network import Network

_NO_LINK = ("", "-", "–", "—")
_ADD_HEADER = "start the file with a header such as src,dst,pdr"


def is_labelled_matrix(table: Table) -> bool:
    """Whether the headings after the first name the same nodes as the first column."""
    return len(table) == len(table.header) - 1 >= 2 and (
        sorted(map(cells.name, table.header[1:])) == sorted(map(cells.name, table.columns[0]))
    )


def read_labelled_matrix(table: Table, options: Options) -> Network:
    """Return the network of a matrix whose rows are senders and whose columns are receivers."""
    nodes = table.names(0)
    position = {node: at for at, node in enumerate(nodes)}
    if len(position) < len(nodes):
        row = next(at for at, node in enumerate(nodes) if position[node] != at)
        raise InputError(f"{table.place(row)}: the matrix has two rows for {shown(nodes[row])}; keep one")
    columns = {
        cells.name(text): column for text, column in zip(table.header[1:], table.columns[1:], strict=True)
    }
    return _read_matrix(
        replace(table, header=nodes, columns=[columns[node] for node in nodes]), nodes, options
    )


def read_grid(table: Table, options: Options) -> Network:
    """Return the network of a table in which no header was found."""
    if not _is_bare_matrix(table, options):
        table = replace(table, columns=[column for column in table.columns if any(map(str.strip, column))])
    top = [column[0].strip() for column in table.columns]
    headed = replace(table.take(range(1, len(table))), header=top)
    if is_labelled_matrix(headed) and _has_labels(headed, options):
        return read_labelled_matrix(headed, options)
    if _is_bare_matrix(table, options):
        return _read_matrix(table, [str(node) for node in range(len(table))], options)
    if len(top) > 2 and not top[0] and len(headed):
        rows, columns = set(map(cells.name, headed.columns[0])), set(map(cells.name, top[1:]))
        raise InputError(
            f"{table.name}: a matrix needs each node once along the top and once down the side; only along "
            f"the top: {shown(sorted(columns - rows))}, only down the side: {shown(sorted(rows - columns))}; "
            f"if this is a list of links, {_ADD_HEADER}"
        )
    if len(top) < 3 or not any(map(cells.is_number, top[2:])):
        raise InputError(
            f"{table.place(0)}: found {shown(top)}, which is neither a header with src and dst, nor a "
            f"link, nor the top of a square matrix with the same names down its side; {_ADD_HEADER}"
        )
    if len(top) > 3 and options.column is None:
        raise InputError(
            f"{table.name}: {len(table)} rows and {len(top)} columns with no header are not a square "
            f"matrix; if they are links, {_ADD_HEADER},energy, or give the number of the one column to "
            f"read with {option('column')} and {SAY_VALUES}"
        )
    return network_from_columns(table, 0, 1, options)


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
    return cell.strip() in (*_NO_LINK, "inf", "Inf") or cells.is_number(cell)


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


def _read_matrix(table: Table, nodes: list[str], options: Options) -> Network:
    options.refuse(["column"], table.name, "a matrix")
    kind = options.values
    if kind is None:
        raise InputError(f"{table.name}: the matrix could hold delivery or loss; {SAY_VALUES}")
    if kind == "etx":
        options.refuse(["percent"], table.name, "an ETX")
    parse_link = chance_parser(table, kind, options.percent)

    def parse(cell: str) -> tuple[float, float]:
        if cell.strip() in _NO_LINK or (kind == "etx" and cells.number(cells.digits(cell)[0]) == 0):
            return 0.0, 1.0
        return parse_link(cell)

    ends, chances = [], []
    for receiver in range(len(nodes)):
        column = np.array(table.read(receiver, parse))
        # A matrix needs a cell for every pair, so its zeros are not links that failed.
        senders = np.flatnonzero(column[:, 0])
        ends.append([senders, np.full_like(senders, receiver)])
        chances.append(column[senders])
    links, values = np.hstack(ends), np.vstack(chances)
    if kind == "loss" and (perfect := np.count_nonzero((values[:, 1] == 0) & (links[0] != links[1]))):
        warn(
            f"{table.name}: {perfect} losses of 0 are read as perfect links; "
            "where there is no link, write 1 or leave the cell empty"
        )
    return assemble(
        table.name, nodes, links, values, 1.0, options, table.skipped, lambda at: table.place(links[0, at])
    )
