"""The user's names for states and actions, and arrays laid out by them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cmdp_lp.errors import InputError, suggestion
from cmdp_lp.mdp.core.arrays import Floats, Ints, listed


class Names(Sequence[Hashable]):
    """The names of the states or of the actions: by default, their numbers."""

    def __init__(self, noun: str, given: Iterable[Hashable] | None, count: int) -> None:
        self.noun, self.numbered = noun, given is None
        self._names: Sequence[Hashable] = range(count)
        if given is not None:
            self._names = tuple(given.tolist() if isinstance(given, np.ndarray) else given)
            if len(self._names) != count:
                raise InputError(f"{noun}s: there are {len(self._names):,} names for {count:,} {noun}s")
            try:
                repeated = len(self._numbers) < count
            except TypeError:
                raise InputError(f"{noun}s: a name must be a string, a number or a tuple") from None
            if repeated:
                raise InputError(f"{noun}s: two are named {Counter(self._names).most_common(1)[0][0]!r}")

    @cached_property
    def _numbers(self) -> dict[Hashable, int]:
        return {name: number for number, name in enumerate(self._names)}

    @cached_property
    def _has_numbers(self) -> bool:
        return not self.numbered and any(isinstance(name, int | float | np.number) for name in self._names)

    def find(self, name: Any) -> int:
        """Return the number of a name, or -1. Unless some names are numbers, a number stands for itself."""
        if not self.numbered and isinstance(name, Hashable) and name in self._numbers:
            return self._numbers[name]
        whole = (
            isinstance(name, int | float | np.integer | np.floating)
            and 0 <= name < len(self)
            and name % 1 == 0
        )
        return int(name) if whole and not self._has_numbers else -1

    def number(self, name: Any, place: str) -> int:
        """Return the number of a name that must exist."""
        if (number := self.find(name)) < 0:
            hint = f"; they run from 0 to {len(self) - 1}" if self.numbered else suggestion(name, self._names)
            name = name.item() if isinstance(name, np.generic) else name
            raise InputError(f"{place}: there is no {self.noun} {name!r}{hint}")
        return number

    def numbers(self, names: Any, place: str) -> Ints:
        """Return the numbers of several names, or of one."""
        whole = isinstance(names, np.ndarray) and names.dtype.kind in "iu" and not self._has_numbers
        if whole and ((names >= 0) & (names < len(self))).all():
            return names.astype(np.int64).ravel()
        several = isinstance(names, Iterable) and not isinstance(names, str) and self.find(names) < 0
        return np.array([self.number(name, place) for name in (names if several else [names])], np.int64)

    def listed(self, which: Ints) -> str:
        """Return the first few of these, for a message."""
        return listed(self.noun, self._names, which)

    def __getitem__(self, number: Any) -> Any:
        return self._names[number]

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return repr(self._names)


@dataclass(frozen=True, eq=False)
class Labels:
    """The `state` and `action` of each of the user's pairs, which are in order of both.

    A process has a further state, with one pair, for each of `twins`: the user's state of that number,
    entered at the end of an episode.
    """

    states: Names
    actions: Names
    state: Ints
    action: Ints
    twins: Ints

    @cached_property
    def origin(self) -> Ints:
        """The user's state for each state of the process."""
        return np.append(np.arange(len(self.states)), self.twins)

    def pair(self, state: Ints, action: Ints) -> Ints:
        """Return the pair of each state and action, or -1 if the state lacks the action."""
        keys, wanted = (
            one * len(self.actions) + other for one, other in ((self.state, self.action), (state, action))
        )
        found = keys.searchsorted(wanted).clip(max=len(keys) - 1)
        return np.where(keys[found] == wanted, found, -1)

    def grid(self, by_pair: Floats) -> Floats:
        """Lay out the last axis by state and action."""
        table = np.zeros((*by_pair.shape[:-1], len(self.states), len(self.actions)))
        table[..., self.state, self.action] = by_pair[..., : len(self.state)]
        return table

    def padded(self, by_pair: Floats, value: float = 0.0) -> Floats:
        """Extend the last axis, by pair or by state, with `value` for the twins."""
        return np.concatenate([by_pair, np.full((*by_pair.shape[:-1], len(self.twins)), value)], axis=-1)

    def describe(self, state: int, action: int) -> str:
        """Name a pair in a message."""
        return f"state {self.states[state]!r}, action {self.actions[action]!r}"
