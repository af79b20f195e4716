"""Link tables: which columns hold what, and the network that they describe."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cmdp_lp.errors import InputError, suggestion
from cmdp_lp.formats.base import cells
from cmdp_lp.formats.base.text import option, shown, warn
from cmdp_lp.formats.networks.options import KINDS, Options
from cmdp_lp.formats.tables.table import CellError, Table, Vocabulary, probability
from cmdp_lp.forwarding.base.network import Network, build_network

# Rows of (pdr, loss). Both are rounded from the exact value, so neither loses digits to the other.
Chances = NDArray[np.float64]


def _ends(*words: str) -> list[str]:
    suffixes = ("", "node", "id", "nodeid", "name", "mac", "addr", "address")
    return [word + suffix for word in words for suffix in suffixes] + [f"node{word}" for word in words]


def _rates(*words: str) -> list[str]:
    suffixes = ("", "rate", "ratio", "prob", "probability")
    return [start + word + end for start in ("", "packet", "link") for word in words for end in suffixes]


def _counts(*words: str) -> list[str]:
    forms = ("{}", "{}count", "{}packets", "packets{}", "n{}", "num{}")
    return [form.format(word) for word in words for form in forms if form != "{}" or len(word) > 2]


LINKS = Vocabulary(
    {
        "src": _ends("src", "source", "from", "sender", "tx", "transmitter"),
        "dst": _ends("dst", "dest", "destination", "target", "to", "receiver", "rx"),
        "pdr": _rates("pdr", "prr", "psr", "delivery", "reception", "success", "reliability"),
        "loss": [*_rates("loss", "per", "plr"), "packeterrorrate", "packeterrorratio"],
        "etx": ["etx"],
        "sent": _counts("sent", "transmitted", "attempts", "tx"),
        "received": _counts("received", "recv", "delivered", "acked", "rx"),
        "energy": ["energy", "energycost", "txenergy", "energypertx", "energyperattempt"],
        "unclear": ["weight", "w", "p", "prob", "probability", "value", "quality"],
    },
    keys=("src", "dst"),
)
SAY_VALUES = f"set {option('values')} to pdr, loss or etx"
_MISSING = ("nan", "n/a", "null", "none")
_LIKE_ENERGY = re.compile(r"cost|power|pwr|joule|watt|charge|consum|^[mnuμ]?j$|^[mμ]w$")
_SIGNAL = re.compile(r"rss|rsrp|si?nr|lqi|dbm|signal")
_SHORT_FRACTION = re.compile(r"0\.([0-9]{1,40})\s*")
_WHOLE_NUMBER = re.compile(r"0*([0-9]+?)(?:[.,]0+)?")


def read_links(table: Table, options: Options) -> Network:
    """Return the network of a table that has a header."""
    table = _with_counts_renamed(table)
    src, dst = (table.find(LINKS, role) for role in LINKS.keys)
    assert src is not None and dst is not None, "a header has the key columns"
    return network_from_columns(table, src, dst, options)


def _with_counts_renamed(table: Table) -> Table:
    """Beside other columns for the two ends, `tx` and `rx` count packets."""
    words = [cells.heading(text) for text in table.header]
    others = {LINKS.role(word) for word in words if word not in ("tx", "rx")}
    if not others >= set(LINKS.keys):
        return table
    header = [
        f"{text} count" if word in ("tx", "rx") else text
        for text, word in zip(table.header, words, strict=True)
    ]
    return replace(table, header=header)


def network_from_columns(
    table: Table, src: int, dst: int, options: Options, nodes: Iterable[str] = ()
) -> Network:
    """Return the network of a table whose ends are in the columns `src` and `dst`."""
    if not len(table):
        raise InputError(f"{table.name}: there are no links in it")
    senders, receivers = table.names(src), table.names(dst)
    energy = table.find(LINKS, "energy")
    free = [at for at in range(len(table.columns)) if at not in (src, dst, energy)]
    kinds = _quality_columns(table, free, options)
    chances = _chances(table, kinds, options)
    energies: ArrayLike = 1.0
    if energy is None:
        alike = [at for at, text in enumerate(table.header) if _LIKE_ENERGY.search(cells.heading(text))]
        unread = {*alike, *table.resembling(LINKS, "energy")}.intersection(free).difference(kinds)
        table.warn_unread(unread, "energy", "every link has the energy 1")
    else:
        energies = table.read(energy, lambda cell: float(table.amount(cell)) if cell.strip() else 1.0)
    names, ends = number_nodes(senders, receivers, nodes)
    return assemble(table.name, names, ends, chances, energies, options, table.skipped, table.place)


def number_nodes(
    senders: Sequence[str], receivers: Sequence[str], known: Iterable[str] = ()
) -> tuple[list[str], NDArray[np.intp]]:
    """Return the names in order of appearance, and two rows with each link's ends as positions."""
    names = list(dict.fromkeys(chain(known, chain.from_iterable(zip(senders, receivers, strict=True)))))
    position = {name: at for at, name in enumerate(names)}.__getitem__
    return names, np.array([np.fromiter(map(position, end), np.intp) for end in (senders, receivers)])


def assemble(
    name: str,
    nodes: Sequence[str],
    ends: NDArray[np.intp],
    chances: Chances,
    energy: ArrayLike,
    options: Options,
    skipped: Mapping[str, int],
    place: Callable[[int], str],
) -> Network:
    """Build the network of the file `name`, so that every message names that file."""
    _warn_of_doubtful_names(nodes, name)
    pdr, loss = chances.T
    try:
        return build_network(
            nodes,
            *ends,
            pdr=pdr,
            loss=loss,
            energy=energy,
            two_way=options.two_way,
            skipped=skipped,
            place=place,
        )
    except InputError as error:
        raise (error if str(error).startswith(name) else InputError(f"{name}: {error}")) from None


def _warn_of_doubtful_names(nodes: Sequence[str], name: str) -> None:
    seen: dict[str, str] = {}
    for node in nodes:
        folded = " ".join(unicodedata.normalize("NFKC", node).casefold().split())
        whole = _WHOLE_NUMBER.fullmatch(folded) if len(folded) < 40 else None
        other = seen.setdefault(whole[1] if whole else folded, node)
        if other != node:
            warn(
                f"{name}: {shown(other)} and {shown(node)} are read as two nodes; "
                "if they are one, spell them alike"
            )
            return
        if folded in _MISSING:
            warn(f"{name}: {node!r} is read as a node's name; if it marks a missing one, remove its rows")


def _quality_columns(table: Table, free: list[int], options: Options) -> dict[int, str]:
    """Return the columns of quality that the options, or else the headings, point to, with their kinds."""
    roles = {column: LINKS.role(table.header[column]) if table.header else None for column in free}
    has_counts = {"sent", "received"} <= set(roles.values())
    kinds = {at: role for at, role in roles.items() if role in KINDS or (role == "received" and has_counts)}
    if options.column is not None:
        chosen = _named_column(table, free, options.column)
        if has_counts and roles[chosen] == "sent":
            chosen = next(at for at, role in roles.items() if role == "received")
        kinds = {chosen: kinds[chosen]} if chosen in kinds else {}
        free = [chosen]
    if options.values in kinds.values():
        kinds = {column: kind for column, kind in kinds.items() if kind == options.values}
    elif options.values and kinds:
        raise InputError(
            f"{table.name}: {option('values')} says {options.values}, but the table has "
            f"{table.listing(kinds)}; leave the option out, or name another column with {option('column')}"
        )
    if not kinds:
        column = _unnamed_column(table, [at for at in free if roles[at] == "unclear"] or free)
        if options.values is None:
            what = table.label(column)
            if _is_signal(table, column):
                raise InputError(
                    f"{table.name}: {what} looks like a signal level, which does not say how often a link "
                    "delivers; add a column of pdr, loss or etx"
                )
            hint = suggestion(table.header[column], KINDS) if table.header and not roles[column] else ""
            raise InputError(f"{table.name}: {what} could be delivery or loss; {SAY_VALUES}{hint}")
        kinds = {column: options.values}
    return kinds


def _is_signal(table: Table, column: int) -> bool:
    if table.header and _SIGNAL.search(cells.heading(table.header[column])):
        return True
    numbers = (cells.number(cells.digits(cell)[0]) for cell in table.columns[column])
    return all(number is not None and number < 0 for number in numbers)


def _chances(table: Table, kinds: dict[int, str], options: Options) -> Chances:
    """Read each link's quality from columns that must agree."""
    readings = [read_chances(table, column, kind, options) for column, kind in kinds.items()]
    for other in readings[1:]:
        for row in np.flatnonzero(~np.isclose(other, readings[0], rtol=1e-9, atol=1e-15).all(axis=1))[:1]:
            raise InputError(
                f"{table.place(row)}: the columns {table.listing(kinds)} do not say quite the same; "
                f"choose one with {option('column')}"
            )
    return readings[list(kinds.values()).index("loss") if "loss" in kinds.values() else 0]


def _named_column(table: Table, free: list[int], wanted: str) -> int:
    titles = {at: table.header[at] if table.header else str(at + 1) for at in free}
    found = [at for at, title in titles.items() if title == cells.tidy(wanted)]
    found = found or [at for at, title in titles.items() if cells.heading(title) == cells.heading(wanted)]
    if len(found) != 1:
        raise InputError(
            f"{table.name}: {option('column')} is {shown(wanted)}, but must name exactly one of "
            f"{table.listing(free) or 'the columns of values'}{suggestion(wanted, titles.values())}"
        )
    return found[0]


def _unnamed_column(table: Table, candidates: list[int]) -> int:
    filled = [column for column in candidates if any(map(str.strip, table.columns[column]))]
    if not filled:
        raise InputError(f"{table.name}: the links have no values; give each a pdr, a loss or an etx")
    if len(filled) > 1:
        raise InputError(
            f"{table.name}: none of {table.listing(filled)} is called pdr, loss or etx; name the one to "
            f"use with {option('column')}, and {SAY_VALUES}"
        )
    return filled[0]


def read_chances(table: Table, column: int, kind: str, options: Options) -> Chances:
    """Read a column of the `kind` pdr, loss, etx or received."""
    if kind not in ("pdr", "loss"):
        options.refuse(["percent"], table.name, f"the column {table.label(column)}")
    if kind == "received":
        return _from_counts(table, column)
    percent = options.percent or (bool(table.header) and cells.says_percent(table.header[column]))
    rows = table.read(column, chance_parser(table, kind, percent))
    chances = np.fromiter(chain.from_iterable(rows), float).reshape(-1, 2)
    small = percent and kind != "etx" and 0 < chances[:, KINDS.index(kind)].max() <= 0.01
    if small and not any("%" in cell for cell in table.columns[column]):
        warn(f"{table.name}: {table.label(column)} is read as per cent, but no value is above 1")
    return chances


def chance_parser(table: Table, kind: str, percent: bool) -> Callable[[str], tuple[float, float]]:
    """Return the function from a cell of the `kind` pdr, loss or etx to its delivery and loss."""

    def from_etx(cell: str) -> tuple[float, float]:
        if cell.strip().casefold() in ("inf", "infinity", "∞"):
            return 0.0, 1.0
        if (attempts := table.amount(cell)) < 1:
            raise CellError(f"is {shown(cell.strip())}, but an ETX counts transmissions and is at least 1")
        return _with_complement(cells.EXACT.divide(1, attempts))

    return from_etx if kind == "etx" else lambda cell: chance(cell, kind, percent)


def chance(cell: str, kind: str, percent: bool) -> tuple[float, float]:
    """Return the delivery and loss probabilities that a cell of the `kind` pdr or loss stands for."""
    if not percent and (plain := _SHORT_FRACTION.fullmatch(cell)):
        # Nearly every cell is like 0.85. Integers are as exact as decimals, and several times quicker.
        part, whole = int(plain[1]), 10 ** len(plain[1])
        given, rest = part / whole, (whole - part) / whole
    else:
        given, rest = _with_complement(probability(cell, percent=percent))
    return (rest, given) if kind == "loss" else (given, rest)


def _with_complement(value: Decimal) -> tuple[float, float]:
    return float(value), float(cells.EXACT.subtract(1, value))


def _from_counts(table: Table, column: int) -> Chances:
    sent_column = table.find(LINKS, "sent")
    assert sent_column is not None, "counts are read only if both are there"
    sent, received = (np.array(table.read(at, table.whole), dtype=float) for at in (sent_column, column))
    for row in np.flatnonzero(received > sent)[:1]:
        raise InputError(
            f"{table.place(row)}: {received[row]:g} packets received, but only {sent[row]:g} sent"
        )
    # A link that was never tried has never delivered.
    sent = np.maximum(sent, 1)
    return np.column_stack([received / sent, (sent - received) / sent])
