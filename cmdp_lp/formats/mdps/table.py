"""An MDP as a table with a row for each outcome."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from cmdp_lp.errors import InputError
from cmdp_lp.formats.base import cells
from cmdp_lp.formats.base.text import FilePath, note, shown, warn
from cmdp_lp.formats.mdps import columns
from cmdp_lp.formats.mdps.problem import MDPProblem
from cmdp_lp.formats.tables.table import CellError, Table, Vocabulary
from cmdp_lp.mdp.core.arrays import Floats, Ints, listed

VOCABULARY = Vocabulary(
    {
        "state": columns.STATE,
        "action": columns.ACTION,
        "next_state": ("nextstate", "next", "to", "tostate", "stateto", "newstate", "successor"),
        "probability": columns.PROBABILITY,
        "terminated": ("terminated", "done"),
    },
    ("state", "action", "next_state"),
)
#: The state after a row that is marked as terminated, and the action of a state that has none.
END, STAY = "(end)", "(stay)"
#: How the reason ends for leaving a column unread, if it does not even look like a quantity.
TEXT = "; the column holds text"
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False, "": False}


def read_table(path: FilePath, *, rescale: bool, encoding: str | None, sheet: str | None) -> MDPProblem:
    """Return the MDP in a table, with no objective chosen yet."""
    table = columns.opened(path, VOCABULARY, encoding, sheet)
    state_at, action_at, next_at = (table.column(VOCABULARY, role) for role in VOCABULARY.keys)
    states, actions = columns.numbering(), columns.numbering()
    state, action = columns.coded(table, state_at, states), columns.coded(table, action_at, actions)
    acting, width = len(states), len(actions)
    target = columns.coded(table, next_at, states)
    keys, first, pair = np.unique(state * width + action, return_index=True, return_inverse=True)
    names, verbs = list(states), list(actions)

    def describe(one: int) -> str:
        row, targets = first[one], target[pair == one]
        named = f"state {shown(names[state[row]])}, action {shown(verbs[action[row]])}"
        return f"{table.place(row)}, {named}" + ", which repeats a next state" * (
            len(set(targets)) < len(targets)
        )

    # With one row for each pair, the process is deterministic and needs no probabilities.
    if len(keys) == len(table) and table.find(VOCABULARY, "probability") is None:
        table.warn_unread(table.resembling(VOCABULARY, "probability"), "probability", "each move is certain")
        chance = np.ones(len(table))
    else:
        chance = columns.probabilities(table, table.column(VOCABULARY, "probability"))
    chance = columns.add_up(chance, pair, len(keys), describe, rescale=rescale)
    by_row, unread = _quantities(table)

    ended = _ended(table)
    if (unmarked := np.unique(target[(target >= acting) & ~ended])).size:
        warn(
            f"{table.place(int((target == unmarked[0]).argmax()))}: there is no action in "
            f"{listed('state', names, unmarked)}, so the process stays there and earns or costs nothing"
        )
    # A state that stays put for nothing is an end already.
    lively = np.isin(target, state[np.any([target != state, *by_row.values()], axis=0) & (chance > 0)])
    initial = None
    if (ended & lively).any():
        initial = np.append(np.full(len(names), 1 / len(names)), 0.0)
        target[ended & lively] = len(names)
        names.append(_unused(END, names))
    final = np.arange(acting, len(names))
    entries = np.append(chance, np.ones(len(final)))
    where = np.append(pair, len(keys) + np.arange(len(final))), np.append(target, final)
    shape = len(keys) + len(final), len(names)
    return MDPProblem(
        transitions=sparse.csr_array((entries, where), shape=shape),
        state=np.append(keys // width, final),
        action=np.append(keys % width, np.full(len(final), width)),
        states=names,
        actions=verbs + [_unused(STAY, verbs)] * bool(len(final)),
        quantities={name: _expected(one, chance, pair, first, shape[0]) for name, one in by_row.items()},
        objective="",
        maximises=False,
        initial=initial,
        final=len(final),
        unread=unread,
    )


def _expected(amounts: Floats, chance: Floats, pair: Ints, first: Ints, pairs: int) -> Floats:
    """Return the mean for each pair. One that does not depend on the outcome keeps every digit."""
    usual = np.append(amounts[first], np.zeros(pairs - len(first)))
    varies = np.bincount(pair, amounts != usual[pair], pairs) > 0
    return np.where(varies, np.bincount(pair, chance * amounts, pairs), usual)


def _quantities(table: Table) -> tuple[dict[str, Floats], dict[str, str]]:
    """Return the other columns that hold numbers, and why each of the rest does not."""
    found: dict[str, Floats] = {}
    unread: dict[str, str] = {}
    for at, heading in enumerate(table.header):
        if not heading or VOCABULARY.role(heading):
            continue
        name = cells.name(heading)
        if name in found or name in unread:
            raise InputError(f"{table.name}: two columns are called {shown(name)}; rename one")
        try:
            found[name] = columns.amounts(table, at)
        except InputError as error:
            numeric = any(map(cells.is_number, islice(table.columns[at], 1000)))
            unread[name] = str(error) + TEXT * (not numeric)
            note(f"the column {shown(name)} is not read: {unread[name]}")
    return found, unread


def _ended(table: Table) -> Any:
    """Return which rows end an episode, as Gymnasium marks them."""

    def parse(cell: str) -> bool:
        if (truth := _TRUTH.get(cells.name(cell).casefold())) is None:
            raise CellError(f"is {shown(cell.strip())}, which is neither true nor false")
        return truth

    at = table.find(VOCABULARY, "terminated")
    return np.zeros(len(table), bool) if at is None else np.array(table.read(at, parse))


def _unused(name: str, taken: Sequence[str]) -> str:
    return _unused(f"({name})", taken) if name in taken else name
