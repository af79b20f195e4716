"""What can go wrong, and the helpers that word it."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass


class InputError(ValueError):
    """Bad input. The message names the cause and the place."""


class SolverError(RuntimeError):
    """A solver failed, or two methods disagreed."""


class InputWarning(UserWarning):
    """The input was read as it stands, but looks wrong."""


class AccuracyWarning(UserWarning):
    """A result is valid, but its certified gap is wider than was asked for."""


@dataclass(frozen=True)
class Conflict:
    """One of the constraints that cannot hold together.

    Attributes
    ----------
    name
        The constraint's name.
    give
        How far this constraint alone must be relaxed, in its own unit, to end the conflict. None
        for one that has no amount, such as a forbidden link.
    """

    name: str
    give: float | None

    def __str__(self) -> str:
        return f"lift {self.name}" if self.give is None else f"relax {self.name} by {self.give:.6g}"


class InfeasibleError(ValueError):
    """No policy meets the constraints. `conflicts` is a smallest set that cannot hold together."""

    def __init__(self, conflicts: Iterable[Conflict] = ()) -> None:
        self.conflicts = tuple(conflicts)
        super().__init__(self.conflicts)

    def __str__(self) -> str:
        if not self.conflicts:
            return "no policy meets the constraints"
        names = " and ".join(conflict.name for conflict in self.conflicts)
        together = " together" if len(self.conflicts) > 1 else ""
        return f"no policy meets {names}{together}: " + ", or ".join(map(str, self.conflicts))


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return "; did you mean 'x'?" for the known name nearest to `name`, or "" if none is near."""
    spelled = {str(item).casefold(): str(item) for item in known}
    nearest = difflib.get_close_matches(str(name).casefold()[:200], spelled, n=1, cutoff=0.5)
    return f"; did you mean {spelled[nearest[0]]!r}?" if nearest else ""
