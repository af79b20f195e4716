"""The one step that decides what each column of a link table means."""

import re
from dataclasses import replace
from functools import lru_cache

import numpy as np

from cmdp_lp.errors import InputError, suggestion
from cmdp_lp.formats.base import cells
from cmdp_lp.formats.base.text import note, option, shown, warn
from cmdp_lp.formats.networks.options import KINDS, Options
from cmdp_lp.formats.tables.table import Table, Vocabulary

# What each column that is read holds, by its position.
Meanings = dict[int, str]


def _ends(*words: str) -> list[str]:
    suffixes = ("", "node", "id", "nodeid", "name", "mac", "addr", "address")
    return [word + suffix for word in words for suffix in suffixes] + [f"node{word}" for word in words]


def _rates(*words: str) -> list[str]:
    suffixes = ("", "rate", "ratio", "prob", "probability")
    return [start + word + end for start in ("", "packet", "link") for word in words for end in suffixes]


def _counts(*words: str) -> list[str]:
    forms = ("{}", "{}count", "{}packets", "packets{}", "n{}", "num{}")
    return [form.format(word) for word in words for form in forms if form != "{}" or len(word) > 2]


_BOTH_WAYS = (
    "undirected",
    "mutual",
    "both",
    "bidirectional",
    "symmetric",
    "twoway",
    "bidir",
    "duplex",
    "<->",
    "↔",
)
_ONE_WAY = ("directed", "unidirectional", "asymmetric", "oneway", "forward", "simplex", "->", "→")
_BACKWARDS = ("reverse", "backward", "in", "incoming", "inbound", "rx", "<-", "←")
LINKS = Vocabulary(
    {
        "src": _ends("src", "source", "from", "sender", "tx", "transmitter"),
        "dst": _ends("dst", "dest", "destination", "target", "to", "receiver", "rx"),
        "pdr": _rates("pdr", "prr", "psr", "delivery", "reception", "success", "reliability"),
        "loss": [*_rates("loss", "per", "plr"), "packeterrorrate", "packeterrorratio"],
        "etx": ["etx"],
        "sent": _counts("sent", "transmitted", "attempts", "tx"),
        "received": _counts("received", "recv", "delivered", "acked", "rx"),
        "lost": [*_counts("lost", "dropped"), "losses", "losscount", "losspackets", "losspkts"],
        "energy": ["energy", "energycost", "txenergy", "energypertx", "energyperattempt"],
        "direction": [
            *("type", "edgetype", "linktype", "kind", "edgedefault", "direction", "dir"),
            *(start + word for start in ("", "is") for word in (*_BOTH_WAYS, *_ONE_WAY) if word.isalpha()),
        ],
        "channel": ["channel", "chan", "ch", "channelnumber", "channelid"],
        "unclear": ["weight", "w", "p", "prob", "probability", "value", "quality"],
    },
    keys=("src", "dst"),
    loose={
        "src": [*_ends("node", "mote", "node1", "nodea", "mote1", "child"), "u", "i", "var1"],
        "dst": [
            *_ends("neighbor", "neighbour", "peer", "node2", "nodeb", "mote2", "parent"),
            "v",
            "j",
            "var2",
        ],
    },
)
QUALITIES = (*KINDS, "received", "lost")
SAY_VALUES = f"set {option('values')} to pdr, loss or etx"
SAY_COLUMNS = f"name the columns with {option('columns')}, as in src=1,dst=2,pdr=3"
_LIKE_ENERGY = re.compile(r"cost|power|pwr|joule|watt|charge|consum|^[mnuμ]?j$|^[mμ]w$")
_LIKE_REVERSE = re.compile(
    r"reverse|backward|^nlq$|(?:pdr|prr|loss|etx)_?(?:rev|back|bwd|ba)$|^(?:rev|back)p"
)
_SIGNAL = re.compile(r"rss|rsrp|si?nr|lqi|dbm|signal")
_NOT_LINEAR = re.compile(r"^(?:db|log|ln\b)")
_NOT_A_RATIO = re.compile(r"byte|bit|bps|/ ?(?:s|min|h)\b|^m?s$|^q[0-9]|fixed")
_ROW_NAMES = ("", "unnamed0", "index")
_ANSWERS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def vocabulary(options: Options) -> Vocabulary:
    """Return the headings by which a header is found, with those that the user named."""
    named = {role: [cells.heading(name)] for role, name in options.named.items() if not name.isdecimal()}
    return replace(LINKS, named=named)


def decide(table: Table, options: Options, ends: tuple[int, int] | None = None) -> Meanings:
    """Return what each column means: as the user says, else as the format fixes `ends`, else by heading."""
    everything = list(range(len(table.columns)))
    named: Meanings = {}
    for role, wanted in options.named.items():
        if named.setdefault(_named_column(table, everything, wanted, "columns"), role) != role:
            raise InputError(f"{table.name}: {option('columns')} names {shown(wanted)} twice; keep one")
    meanings = {
        at: role for at, role in zip(ends or (), LINKS.keys, strict=False) if role not in options.named
    }
    meanings |= named
    _add_ends(table, meanings)
    offered = {at: _offered(table, at) for at in everything if at not in meanings}
    for role in ("sent", "energy", "direction"):
        found = [at for at in offered if offered[at] == role and role not in meanings.values()]
        # A second count of packets sent matters only if counts are read.
        if found and (role != "sent" or {"received", "lost"} & {*offered.values(), *named.values()}):
            meanings[_only(table, found, role)] = role
    channels = [at for at in offered if offered[at] == "channel" and "channel" not in meanings.values()]
    if channels and (options.hopping is not None or _differ_by(table, channels[0], meanings)):
        meanings[_only(table, channels, "channel")] = "channel"
    if set(named.values()).isdisjoint(QUALITIES):
        meanings |= _qualities(
            table, {at: offered[at] for at in offered if at not in meanings}, meanings, options
        )
    else:
        options.refuse(["values", "column"], table.name, "a table whose column of values is named")
    if {"received", "lost"}.isdisjoint(meanings.values()):
        meanings = {at: role for at, role in meanings.items() if role != "sent"}
    elif "sent" not in meanings.values():
        raise InputError(f"{table.name}: a count of packets needs the count of those sent; {SAY_COLUMNS}")
    report(table, meanings)
    return meanings


def _differ_by(table: Table, column: int, meanings: Meanings) -> bool:
    """Whether some link has several rows, which this column tells apart."""
    links = [table.columns[at] for at, role in meanings.items() if role in ("src", "dst", "energy")]
    # Hashes take a twentieth of the memory that the cells would.
    without, told_apart = (
        len(np.unique(np.fromiter(map(hash, zip(*texts, strict=True)), np.int64)))
        for texts in (links, [*links, table.columns[column]])
    )
    return told_apart > without


def _only(table: Table, found: list[int], role: str) -> int:
    if len(found) != 1:
        what = f"the columns {table.listing(found)} could each be" if found else "no column is known to be"
        raise InputError(f"{table.name}: {what} {role!r}; {SAY_COLUMNS}")
    return found[0]


def _add_ends(table: Table, meanings: Meanings) -> None:
    """Take the plainest headings for the ends. `tx` and `rx` come last, since they may count packets."""
    words = {at: cells.heading(text) for at, text in enumerate(table.header) if at not in meanings}
    short = [at for at, word in words.items() if word in ("tx", "rx")]
    plain = {at: LINKS.role(word) for at, word in words.items() if at not in short}
    loose = {at: LINKS.loose_role(word) for at, word in words.items()}
    terse = {at: LINKS.role(words[at]) for at in short}
    has_ends = {*meanings.values(), *plain.values(), *loose.values()}.issuperset(LINKS.keys)
    for role in LINKS.keys:
        if role not in meanings.values():
            choices = (plain, loose) if has_ends else (plain, terse, loose)
            found = [[at for at in choice if choice[at] == role] for choice in choices]
            meanings[_only(table, next(filter(None, found), []), role)] = role
    if len(short) == 2 and meanings.keys() >= set(short):
        rx, tx = sorted(short, key=meanings.__getitem__)
        _refuse_counts_as_ends(table, rx, tx, words)


def _refuse_counts_as_ends(table: Table, rx: int, tx: int, words: dict[int, str]) -> None:
    """Stop where `rx` never passes `tx`, and other columns could be the ends or give their ratio."""
    if not all(cell.strip().isdecimal() for at in (rx, tx) for cell in table.columns[at]):
        return
    received, sent = table.array(rx, float), table.array(tx, float)
    if not (received <= sent).all():
        return
    others = [at for at, word in words.items() if word not in _ROW_NAMES and not LINKS.role(word)]
    others = [at for at in others if not _SIGNAL.search(words[at])]
    ratios = (
        table.array(at, lambda cell: cells.number(cells.digits(cell)[0]) or 0) / whole
        for at, word in words.items()
        for whole in (1, 100)
        if LINKS.role(word) == "pdr"
    )
    if len(others) >= 2 or (
        others and any((abs(pdr * sent - received) < 0.006 * sent).all() for pdr in ratios)
    ):
        raise InputError(
            f"{table.name}: {table.listing((tx, rx))} could be nodes, or count the packets on the links in "
            f"{table.listing(others)}; {SAY_COLUMNS}"
        )


def _offered(table: Table, column: int) -> str | None:
    """Return what the heading of a column that is not an end says that it holds."""
    title = table.header[column] if table.header else ""
    role = {"tx": "sent", "rx": "received"}.get(cells.heading(title)) or (
        LINKS.role(title) if title else None
    )
    if role in ("pdr", "loss") and cells.counts_packets(title):
        return "received" if role == "pdr" else "lost"
    if role in ("received", "lost") and cells.says_percent(title):
        return "pdr" if role == "received" else "loss"
    if role == "direction":
        said = sorted({cell.strip() for cell in table.columns[column]} - {""})
        if cells.heading(title).startswith("dir"):
            for cell in said:
                if (cells.heading(cell) or cell) in _BACKWARDS:
                    raise InputError(
                        f"{table.name}: {table.label(column)} has {shown(cell)}, so links run backwards; "
                        "put each link's sender first, and remove that column"
                    )
        # A type may be of something else, such as the radio.
        return role if any(both_ways(title, cell) is not None for cell in said) else None
    return role


@lru_cache
def both_ways(title: str, cell: str) -> bool | None:
    """Whether a cell under this heading says that its link works both ways. None if it does not say."""
    word, title = (
        cells.heading(cell.strip().removesuffix(".0")) or cell.strip(),
        cells.heading(title).removeprefix("is"),
    )
    if word in _ANSWERS and title in (*_BOTH_WAYS, *_ONE_WAY):
        return _ANSWERS[word] == (title in _BOTH_WAYS)
    return word in _BOTH_WAYS if word in (*_BOTH_WAYS, *_ONE_WAY) else None


def _qualities(table: Table, free: dict[int, str | None], known: Meanings, options: Options) -> Meanings:
    """Return the columns of quality that the options, or else the headings, point to."""
    sent = [at for at in known if known[at] == "sent"]
    kinds = {at: role for at, role in free.items() if role and role in (QUALITIES if sent else KINDS)}
    if options.column is not None:
        chosen = _named_column(table, [*free, *sent], options.column, "column")
        if chosen in sent:
            return {at: role for at, role in kinds.items() if role not in KINDS}
        kinds = {chosen: kinds[chosen]} if chosen in kinds else {}
        free = {chosen: free[chosen]}
    if "sent" in free.values() and not (options.percent or options.values) and len(kinds) == 1:
        _refuse_counts_as_ratios(table, *next(iter(kinds.items())))
    if options.values in kinds.values():
        return {column: kind for column, kind in kinds.items() if kind == options.values}
    if options.values and kinds:
        raise InputError(
            f"{table.name}: {option('values')} says {options.values}, but the table has "
            f"{table.listing(kinds)}; leave the option out, or name another column with {option('column')}"
        )
    if kinds:
        return kinds
    column = _unnamed_column(table, [at for at in free if free[at] == "unclear"] or list(free))
    what = table.label(column)
    if free[column] in ("received", "lost") or (free[column] == "sent" and not options.values):
        other = "received" if free[column] == "sent" else "sent"
        raise InputError(f"{table.name}: {what} counts packets; add a column `{other}`, or {SAY_COLUMNS}")
    if all(cell.strip().startswith("-") and cells.is_number(cell) for cell in table.columns[column]) or (
        options.values is None and table.header and _SIGNAL.search(cells.heading(table.header[column]))
    ):
        raise _signal_level(table, column)
    if options.values is None:
        hint = suggestion(table.header[column], KINDS) if table.header and not free[column] else ""
        raise InputError(f"{table.name}: {what} could be delivery or loss; {SAY_VALUES}{hint}")
    return {column: options.values}


def _refuse_counts_as_ratios(table: Table, column: int, kind: str) -> None:
    """Beside a count of packets sent, whole numbers under `loss` or `success` may be counts as well."""
    texts = set(map(str.strip, table.columns[column])) - {"0", "1" * (kind == "pdr")}
    title = table.header[column].casefold()
    if title in ("loss", "success", "delivery", "reception") and texts and all(map(str.isdecimal, texts)):
        raise InputError(
            f"{table.name}: {table.label(column)} could be a ratio or a number of packets; "
            f"head it '{title} (packets)', '{title} (%)' or '{title} rate'"
        )


def _named_column(table: Table, free: list[int], wanted: str, source: str) -> int:
    """Find a column by its heading as written, else as reduced, else by its number."""
    titles = {at: table.header[at] for at in free if table.header}
    found = [at for at, title in titles.items() if title == cells.tidy(wanted)]
    found = found or [at for at, title in titles.items() if cells.heading(title) == cells.heading(wanted)]
    found = found or [at for at in free if str(at + 1) == wanted.strip()]
    if len(found) != 1:
        raise InputError(
            f"{table.name}: {option(source)} has {shown(wanted)}, but must name exactly one of "
            f"{table.listing(free) or 'the columns of values'}{suggestion(wanted, titles.values())}"
        )
    return found[0]


def _unnamed_column(table: Table, candidates: list[int]) -> int:
    filled = [column for column in candidates if any(map(str.strip, table.columns[column]))]
    if len(filled) > 1 and table.header and filled[0] == 0 and cells.heading(table.header[0]) in _ROW_NAMES:
        del filled[0]
    if not filled:
        raise InputError(f"{table.name}: the links have no values; give each a pdr, a loss or an etx")
    if len(filled) > 1:
        raise InputError(
            f"{table.name}: none of {table.listing(filled)} is called pdr, loss or etx; name the one to "
            f"use with {option('column')}, and {SAY_VALUES}"
        )
    return filled[0]


def _check_unit(table: Table, column: int, role: str) -> None:
    """Let no unit in a heading pass unremarked. Any unit of energy will do, as budgets are in the same."""
    title = table.header[column]
    if not (unit := cells.unit(title)) or cells.scale(title) or cells.counts_packets(title):
        return
    if unit.startswith("db") and role != "energy":
        raise _signal_level(table, column)
    if _NOT_LINEAR.search(unit) or (role in KINDS and _NOT_A_RATIO.search(unit)):
        wanted = "a unit such as mJ" if role == "energy" else "a plain ratio or count"
        raise InputError(f"{table.name}: {table.label(column)} cannot be read in {shown(unit)}; use {wanted}")
    if role != "energy":
        warn(f"{table.name}: {shown(unit)} in {table.label(column)} is not a known unit, so it is ignored")


def _signal_level(table: Table, column: int) -> InputError:
    return InputError(
        f"{table.name}: {table.label(column)} looks like a signal level, which does not say how often a "
        "link delivers; add a column of pdr, loss or etx"
    )


def report(table: Table, meanings: Meanings) -> None:
    """Account for every column, and warn of an unread one that would seem to change the network."""
    for at, role in meanings.items():
        if table.header and role in (*QUALITIES, "sent", "energy"):
            _check_unit(table, at, role)
    note("columns: " + ", ".join(f"{table.label(at)} is {meanings[at]}" for at in sorted(meanings)))
    unread = [
        at for at, column in enumerate(table.columns) if at not in meanings and any(map(str.strip, column))
    ]
    if unread:
        note(f"not read: {table.listing(unread)}")
    words = {at: cells.heading(table.header[at]) for at in unread if table.header}
    if "energy" not in meanings.values():
        alike = {at for at in words if _LIKE_ENERGY.search(words[at])} | {*table.resembling(LINKS, "energy")}
        table.warn_unread(alike.intersection(unread), "energy", "every link has the energy 1")
    for at, word in words.items():
        of_direction = word in ("direction", "dir") or both_ways(word, "yes") is not None
        if _LIKE_REVERSE.search(word) or of_direction or both_ways(word, table.columns[at][0]):
            warn(f"{table.name}: {table.label(at)} is not read; give each link back a row of its own")
