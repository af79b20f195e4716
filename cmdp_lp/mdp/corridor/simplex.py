"""The best mixture of a few policies, by a simplex method small enough to compile into the search.

It has no safeguards against rounding, and needs none: its answer is only ever a proposal.
"""

from typing import NamedTuple

import numpy as np

from cmdp_lp.mdp.core.arrays import Floats, Ints
from cmdp_lp.mdp.finite.kernels import inner

_RECENT = 150  # older policies stay in the mixture, but cannot come back into it
_PIVOTS = 200


class Simplex(NamedTuple):
    """A basis of the LP whose first row adds the shares up to 1, and whose others are limits.

    Attributes
    ----------
    totals
        By policy: its cost, then how far it exceeds each limit. The first policy exceeds none.
    rows
        The limit of each row. A limit gets a row only once some policy exceeds it; `size[0]` counts them.
    basis, inverse
        The basic variables (a policy, or -r for the slack of row r), and the basis's inverse by row and
        basic variable. Its first row is their values.
    tight, work
        Room for the rows whose slack is not basic, which are few, and for two vectors.
    """

    totals: Floats
    rows: Ints
    size: Ints
    basis: Ints
    inverse: Floats
    tight: Ints
    work: Floats


@inner
def add_rows(lp: Simplex, policy: int) -> None:
    """Give a row, with its slack in the basis, to each limit that `policy` is the first to exceed."""
    for limit in range(1, lp.totals.shape[1]):
        new, known = lp.size[0], lp.totals[policy, limit] <= 0
        for row in range(1, 0 if known else new):
            known |= lp.rows[row] == limit
        if known or new == len(lp.rows):
            continue
        lp.size[0], lp.rows[new], lp.basis[new], lp.inverse[new, new] = new + 1, limit, -new, 1.0
        for place in range(new):
            if lp.basis[place] >= 0:
                for row in range(new):
                    lp.inverse[row, new] -= lp.totals[lp.basis[place], limit] * lp.inverse[row, place]


@inner
def optimise(lp: Simplex, policies: int, prices: Floats) -> float:
    """Pivot to the best mixture of the first `policies`. Set the limits' `prices`, and return its cost."""
    duals, count = lp.work[0], 0
    for _ in range(_PIVOTS):
        count = _price_rows(lp, duals)
        entering, gain, least = policies, 0.0, 1e-14 * count * abs(duals[0])
        for at in range(1, count):
            least += 1e-14 * count * abs(duals[at])
            if duals[at] > gain:
                entering, gain = -lp.tight[at], duals[at]
        for age in range(min(policies, _RECENT)):
            policy = policies - age if age else 0
            worth = duals[0] - lp.totals[policy, 0]
            for at in range(1, count):
                worth += duals[at] * lp.totals[policy, lp.rows[lp.tight[at]]]
            if worth > gain:
                entering, gain = policy, worth
        if gain <= least or not _pivot(lp, entering, count):
            break
    for limit in range(1, len(prices)):
        prices[limit] = 0
    for at in range(1, count):
        prices[lp.rows[lp.tight[at]]] = -duals[at] if duals[at] < 0 else 0.0
    return float(duals[0])


@inner
def _price_rows(lp: Simplex, duals: Floats) -> int:
    """List the `tight` rows, set a dual for each, and count them."""
    size, count, slack = lp.size[0], 0, lp.work[1]
    for row in range(size):
        slack[row] = 0
    for place in range(size):
        if lp.basis[place] < 0:
            slack[-lp.basis[place]] = 1
    for row in range(size):
        lp.tight[count], duals[count] = row, 0
        count += slack[row] == 0
    for place in range(size):
        for at in range(count if lp.basis[place] >= 0 else 0):
            duals[at] += lp.totals[lp.basis[place], 0] * lp.inverse[lp.tight[at], place]
    return count


@inner
def _pivot(lp: Simplex, entering: int, count: int) -> bool:
    size, column, shares = lp.size[0], lp.work[1], lp.inverse[0]
    for place in range(size):
        if lp.basis[place] == entering:
            return False
        column[place] = lp.inverse[-entering if entering < 0 else 0, place]
        if entering >= 0 > lp.basis[place]:
            column[place] += lp.totals[entering, lp.rows[-lp.basis[place]]]
    for at in range(1, count if entering >= 0 else 0):
        _add(column, lp.totals[entering, lp.rows[lp.tight[at]]], lp.inverse[lp.tight[at]], size)
    leaving, step = -1, np.inf
    for place in range(size):
        # The small addition breaks ties in favour of the larger pivot.
        if column[place] > 1e-11 and (abs(shares[place]) + 1e-15) / column[place] < step:
            leaving, step = place, (abs(shares[place]) + 1e-15) / column[place]
    if leaving < 0:
        return False
    lp.basis[leaving] = entering
    for row in range(size):
        factor = lp.inverse[row, leaving] / column[leaving]
        if factor != 0:
            _add(lp.inverse[row], -factor, column, size)
            lp.inverse[row, leaving] = factor
    return True


@inner
def _add(out: Floats, factor: float, other: Floats, size: int) -> None:
    for place in range(size):
        out[place] += factor * other[place]
