"""The sizes past which work is refused, before any memory is taken for it."""

from typing import NamedTuple

from cmdp_lp.errors import InputError


class Ceiling(NamedTuple):
    """The most there may be of something, and what to do about having more."""

    most: int
    unit: str
    advice: str

    def check(self, count: float, place: str) -> None:
        """Raise `InputError` if `count`, found at `place`, is over the limit."""
        if count > self.most:
            found = f"{int(count):,}" if count < 10**18 else "too many"
            raise InputError(f"{place}: {found} {self.unit}, but the limit is {self.most:,}; {self.advice}")


FILE_BYTES = Ceiling(512 * 2**20, "bytes after unpacking", "cut the file down to the part you need")
NODES = Ceiling(1_000_000, "nodes", "leave out the nodes far from the route")
LINKS = Ceiling(10_000_000, "links", "leave out the weakest links")
SLOTS = Ceiling(100_000, "slots", "check the units of the deadline and the slot")
STATES = Ceiling(100_000_000, "node-slot states", "shorten the deadline or shrink the network")
TIMED_PAIRS = Ceiling(250_000_000, "link-slot pairs", "shorten the deadline or shrink the network")
LP_VARIABLES = Ceiling(5_000_000, "LP variables", "use the method 'dp' or 'columns'")
SWEEP = Ceiling(
    200_000, "period and lag pairs", "narrow the range of periods, give it a step, or fix the lag"
)
