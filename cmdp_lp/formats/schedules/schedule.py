"""A schedule as a table of cells, or as a C header."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from cmdp_lp.codesign.several.study import MultiStudy
from cmdp_lp.codesign.several.timings import shortest_slotframe
from cmdp_lp.errors import InputError
from cmdp_lp.formats.base import cells
from cmdp_lp.formats.base.documents import is_json, refuse_study
from cmdp_lp.formats.base.output import to_csv, write_text
from cmdp_lp.formats.base.text import FilePath, noting
from cmdp_lp.formats.export.c_schedule import to_c_schedule
from cmdp_lp.formats.networks.options import Options
from cmdp_lp.formats.policies.policy import shares_in
from cmdp_lp.formats.tables.opening import open_table
from cmdp_lp.formats.tables.table import Vocabulary
from cmdp_lp.forwarding.base.network import node_key
from cmdp_lp.forwarding.base.validation import check_type
from cmdp_lp.limits import SLOTS
from cmdp_lp.scheduling.base.schedule import Cell, Schedule

_CELLS = Vocabulary(
    {
        "slot": ["slot", "timeslot", "slotoffset", "slotnumber", "slotindex"],
        "channel_offset": ["channeloffset", "choffset", "chanoffset"],
        "src": ["src", "source", "from", "sender", "tx", "node"],
        "dst": ["dst", "destination", "target", "to", "receiver", "rx", "nexthop"],
        "loop": ["loop", "loopname", "flow"],
        "probability": ["probability", "prob", "p"],
        "energy": ["energy"],
    },
    keys=("slot", "channel_offset", "src", "dst", "loop"),
)


def loop_key(name: str) -> str:
    """Return a loop's name as it comes back from a table."""
    return cells.name(cells.guard(name))


def read_schedule(
    path: FilePath,
    study: MultiStudy,
    *,
    slotframe: int | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Schedule:
    """Read a table of cells: `slot`, `channel_offset`, `src`, `dst`, `loop`, and any `probability`, `energy`.

    Parameters
    ----------
    study
        Whose loops the cells serve.
    slotframe
        In slots. By default the shortest that holds every cell, and that a period of every loop divides.
    encoding, sheet
        As in `read_policy`.
    """
    name = str(path)
    check_type(study, MultiStudy, "study", "a schedule is for a study with [[loop]] tables")
    Options.checked({"encoding": encoding, "sheet": sheet}, name)

    def refuse_others(text: str) -> None:
        wanted = "a table of cells, such as the schedule.csv that `cmdp-lp design --out` saves"
        refuse_study(text, name, wanted)
        if is_json(text, name):
            raise InputError(f"{name}: this is JSON, not {wanted}")

    with noting():  # a command's `reading` is about its network
        table = open_table(path, _CELLS, encoding=encoding, sheet=sheet, other=refuse_others)
    assert table is not None
    top = table.header or [text for texts in table.columns for text in texts[:1]]
    if missing := [role for role in _CELLS.keys if role not in map(_CELLS.role, top)]:
        raise InputError(f"{name}: no column {missing[0]!r}; the header must have {', '.join(_CELLS.keys)}")
    slot, offset, src, dst, loop = (table.column(_CELLS, role) for role in _CELLS.keys)

    def optional(role: str, parser: Callable[[int], Callable[[str], Any]], default: Any, effect: str) -> Any:
        if (at := table.find(_CELLS, role)) is None:
            table.warn_unread(table.resembling(_CELLS, role), role, effect)
            return [default] * len(table)
        return table.read(at, lambda cell: parser(at)(cell) if cell.strip() else default)

    loops, places = {loop_key(one): one for one in study.loops}, list(map(table.place, range(len(table))))
    found = list(
        map(
            Cell,
            table.read(slot, table.whole),
            table.read(offset, table.whole),
            table.names(src),
            table.names(dst),
            [loops.get(one, one) for one in table.names(loop)],
            optional("probability", lambda at: shares_in(table, at), 1.0, "every cell has the probability 1"),
            optional("energy", lambda _: lambda cell: float(table.amount(cell)), None, "no power is named"),
        )
    )
    for cell, place in zip(found, places, strict=True):
        SLOTS.check(cell.slot + 1, place)
    least = 1 + max((cell.slot for cell in found), default=0)
    return Schedule(
        shortest_slotframe(study, least) if slotframe is None else slotframe, found, places=places
    )


def write_schedule(schedule: Schedule, path: FilePath) -> None:
    """Save a schedule, whole or not at all: as a table of cells (.csv), or each node's cells in C (.h)."""
    check_type(schedule, Schedule, "schedule")
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".h"):
        raise InputError(f"{path}: end the name in .csv or .h to choose the schedule's format")
    write_text(path, (_to_table if suffix == ".csv" else to_c_schedule)(schedule, str(path)))


def in_files(cell: Cell) -> Cell:
    """Return a cell with its nodes named as files name them."""
    return cell._replace(src=node_key(cell.src), dst=node_key(cell.dst))


def _to_table(schedule: Schedule, place: str) -> str:
    rows = list(map(in_files, schedule.cells))
    for name in {str(name) for cell in rows for name in (cell.src, cell.dst, cell.loop)}:
        if not name or "\0" in name or "\n\ufeff" in name:
            raise InputError(f"{place}: a table cannot hold the name {name!r}; change it")
    width = 7 if any(cell.energy is not None for cell in rows) else 6
    return to_csv(Cell._fields[:width], [cell[:width] for cell in rows])
