"""What energy buys: the best control cost against the energy rate, and the reverse."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmdp_lp.codesign.candidates import Candidate
from cmdp_lp.codesign.design import best_candidate
from cmdp_lp.codesign.study import Study
from cmdp_lp.codesign.tasks import Progress, Runner
from cmdp_lp.forwarding.base.validation import check_number, check_type

_DEFAULT_RATES = np.geomspace(0.1, 1.0, 16)  # as shares of what the best design spends without a limit
_RATE_RTOL = 1e-3


class Tradeoff(NamedTuple):
    """The best candidate within an energy rate; None if none is stable."""

    energy_per_second: float
    best: Candidate | None


def energy_tradeoff(
    study: Study,
    rates: Sequence[float] | None = None,
    *,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> tuple[Tradeoff, ...]:
    """Return the best period, lag and cost at each energy rate, in place of the study's own rate.

    By default the rates run from a tenth of what the best design spends without a limit, up to all
    of it; then the result is empty if even that design is not stable.
    """
    study, runner = _designed_on(study), Runner(executor, progress)
    if rates is None:
        free = _best(study, None, runner)
        rates = [] if free is None else (_DEFAULT_RATES * free.energy_per_second).tolist()
    rates = np.atleast_1d(rates).tolist()
    for rate in rates:
        check_number(rate, "rates")
    bests = runner.map("Sweeping each energy rate", _best, [(study, rate, Runner()) for rate in rates])
    return tuple(Tradeoff(float(rate), best) for rate, best in zip(rates, bests, strict=True))


def least_energy(
    study: Study, *, within: float, executor: Executor | None = None, progress: Progress | None = None
) -> Tradeoff:
    """Return the least energy rate, to 0.1%, at which the cost comes `within` this share of the best.

    The best is the cost with no limit on the rate. If even then no design is stable, the rate is infinite.
    """
    check_number(within, "within")
    study, runner = _designed_on(study), Runner(executor, progress)
    found = _best(study, None, runner)
    if found is None:
        return Tradeoff(np.inf, None)
    target, low, high = found.cost * (1 + within), 0.0, found.energy_per_second
    rate = 0.0  # first, as a stable plant may need no packets at all
    while high - low > _RATE_RTOL * high:
        best = _best(study, rate, runner)
        if best is not None and best.cost <= target:
            found, high = best, min(rate, best.energy_per_second)
        else:
            low = rate
        rate = (low + high) / 2
    return Tradeoff(high, found)


def _designed_on(study: Study) -> Study:
    check_type(study, Study, "study", "read a file with read_study")
    return study.split()[0]


def _best(study: Study, rate: float | None, runner: Runner) -> Candidate | None:
    return best_candidate(replace(study, energy_per_second=rate), runner)
