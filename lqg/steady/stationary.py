"""The stationary controller and its cost bounds, for many periods and lags at once.

Seen from one actuation to the next, a loop with a lag is a loop without one whose state, x(kh + lag),
has to be predicted. So the control Riccati equation depends only on the period, the filter only on the
period and the reliability, and the cost per period is

    floor + tr(penalty · E[P]),

where P is the covariance of the error in x(kh) once that sample is in or lost. Everything here is in
well-scaled units, and no cost leaves without being confirmed on the closed loop.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from lqg.errors import AccuracyWarning
from lqg.model.plant import Cost, Plant
from lqg.model.sampling import Hold, hold
from lqg.model.units import Units, well_scaled
from lqg.numerics.lyapunov import discounted_sum
from lqg.numerics.matrices import Array, Indices, Mask, congruent, inner, transpose, unit_rows
from lqg.numerics.modes import decays, lost_by_sampling
from lqg.numerics.riccati import Riccati, correct, first_gain, rounding_basis, stabilising_solution
from lqg.results import Criterion
from lqg.steady.confirmation import ClosedLoop
from lqg.steady.thresholds import thresholds

#: Rounding in the sampled cost grows with the square of a mode's growth over one period.
MAX_GROWTH = 1e5


@dataclass(frozen=True)
class Designs:
    """A stack of designs. Each array has one entry for each pair of a period and a lag."""

    #: The problem in well-scaled units, and the way back to the user's.
    plant: Plant
    cost: Cost
    units: Units
    period: Array
    lag: Array
    over_period: Hold
    #: The feedback on [x; previous u].
    gain: Array
    #: The cost per period if x(kh) were known exactly, less `over_period.noise_cost`.
    floor: Array
    penalty: Array
    closed: ClosedLoop
    #: A predictor gain that stabilises when nothing is lost.
    filter_start: Array
    necessary: Array
    critical: Array
    #: Whether the plant is stable by itself, and so needs no samples at all.
    decays: bool
    #: Sampling hides a mode that does not decay, from the input or from the output.
    pathological: Mask
    solved: Mask

    def lower_is_finite(self, reliability: Array) -> Mask:
        return self.solved & (self.decays | (reliability > self.necessary))

    def upper_is_finite(self, reliability: Array) -> Mask:
        return self.solved & (self.decays | (reliability > self.critical))

    def rate(self, error_cost: Array, criterion: Criterion) -> Array:
        """Turn tr(penalty · E[P]) into the cost by a criterion."""
        if criterion == "per-sample":
            return self.floor + error_cost
        return (self.floor + error_cost + self.over_period.noise_cost) / self.period

    @np.errstate(all="ignore")
    def priors(self, index: Indices, reliability: Array, measurement_noise: Array) -> Array:
        """Solve the filter's modified Riccati equation for some of the designs."""
        transition, noise = self.over_period.transition[index], self.over_period.noise[index]
        equation = Riccati.of_filter(transition, self.plant.C, noise, measurement_noise)
        return stabilising_solution(equation, self.filter_start[index], reliability)

    @np.errstate(all="ignore")
    def bounds(self, reliability: Array, criterion: Criterion) -> tuple[Array, Array, Mask]:
        """Return the lower and the upper bound on the cost, and where the closed loop disputes either.

        Disputed bounds are given as 0 and infinity.
        """
        least, most = np.full((2, len(reliability)), np.inf)
        disputed = np.zeros(len(reliability), dtype=bool)

        index = np.flatnonzero(self.lower_is_finite(reliability))
        over, share = self.over_period[index], reliability[index, None, None]
        P = discounted_sum(over.transition, reliability[index], over.noise)
        least[index] = inner(self.penalty[index], (1 - share) * P)
        agreed = self.closed.confirms(index, self.floor[index] + least[index], share * P, (1 - share) * P)
        disputed[index] = ~agreed & ~np.isnan(least[index])

        index = np.flatnonzero(self.upper_is_finite(reliability))
        P = self.priors(index, reliability[index], self.plant.measurement_noise)
        most[index] = inner(self.penalty[index], self._filtered(P, reliability[index])[1])
        agreed = self._confirms_filter(index, reliability[index], P, self.floor[index] + most[index])
        disputed[index] |= ~agreed & ~np.isnan(most[index])

        failed = np.flatnonzero(np.isnan(least) | np.isnan(most))
        if failed.size:
            warnings.warn(
                f"the filter's equations are too ill-conditioned to solve for {failed.size} design(s), "
                f"first at period {self.period[failed[0]]:g} s, reliability {reliability[failed[0]]:.10g}; "
                "the bounds given there are valid but wider, and the upper one may be infinite",
                AccuracyWarning,
                stacklevel=4,
            )
        most = np.where(np.isnan(most), np.inf, np.fmax(most, least))
        lower, upper = (np.where(self.solved, self.rate(part, criterion), np.inf) for part in (least, most))
        return np.where(disputed | np.isnan(lower), 0.0, lower), np.where(disputed, np.inf, upper), disputed

    def _filtered(self, P: Array, reliability: Array) -> tuple[Array, Array]:
        """Return the mean covariances of the correction to a prior, and of the error that it leaves."""
        C, noise, share = self.plant.C, self.plant.measurement_noise, reliability[:, None, None]
        gain, corrected = correct(P, C, noise)
        return share * congruent(gain, congruent(C, P) + noise), (1 - share) * P + share * corrected

    def _confirms_filter(self, index: Indices, reliability: Array, P: Array, cost: Array) -> Mask:
        """Check a cost on the covariance that the gain for P really settles at."""
        over = self.over_period[index]
        equation = Riccati.of_filter(over.transition, self.plant.C, over.noise, self.plant.measurement_noise)
        settled = equation.covariance(equation.gain(P), reliability)
        agreed = self.closed.confirms(index, cost, *self._filtered(settled, reliability))
        again = np.flatnonzero(~agreed & np.isfinite(cost))
        if again.size:  # A covariance that is long and thin keeps its digits only where it is round.
            basis, inverse = rounding_basis(P[again])
            rounder, arrives = equation[again].in_basis(basis, inverse), reliability[again]
            settled = rounder.covariance(inverse @ equation[again].gain(P[again]), arrives)
            parts = self._filtered(congruent(basis, settled), arrives)
            agreed[again] = self.closed.confirms(index[again], cost[again], *parts)
        return agreed

    @np.errstate(all="ignore")
    def sharp_lower(self, reliability: Array, criterion: Criterion) -> Array:
        """Bound the cost from below: no arrival leaves less than the loss-free error. NaN if unconfirmed."""
        least = np.full(len(reliability), np.nan)
        index = np.flatnonzero(self.lower_is_finite(reliability))
        over, arrives, noise = self.over_period[index], reliability[index], self.plant.measurement_noise
        always = np.ones(len(index))
        best = self.priors(index, always, noise)
        corrected, share = self._filtered(best, always)[1], arrives[:, None, None]
        P = discounted_sum(over.transition, arrives, (1 - share) * over.noise + share * corrected)
        floor, penalty = self.floor[index], self.penalty[index]
        correction = share * (congruent(over.transition, P) + over.noise - corrected)
        agreed = self._confirms_filter(index, always, best, floor + inner(penalty, corrected))
        agreed &= self.closed.confirms(index, floor + inner(penalty, P), correction, P)
        least[index] = np.where(agreed, inner(penalty, P), np.nan)
        return self.rate(least, criterion)


@np.errstate(all="ignore")
def design(plant: Plant, cost: Cost, period: Array, lag: Array) -> Designs:
    """Design the controller for each period and lag, working out each distinct duration once."""
    periods, which = np.unique(period, return_inverse=True)
    plant, cost, units = well_scaled(plant, cost, float(periods[len(periods) // 2]))
    lags, which_lag = np.unique(lag, return_inverse=True)
    holds = hold(plant, cost, np.concatenate([periods, lags]))
    over, over_lag = holds[np.arange(len(periods))], holds[len(periods) + which_lag]

    modes = np.linalg.eigvals(plant.A).astype(complex)
    filters = Riccati.of_filter(over.transition, plant.C, over.noise, plant.measurement_noise)
    input_size = np.linalg.norm(plant.B, axis=0).clip(min=1e-300) * periods[:, None, None]
    pathological = lost_by_sampling(modes, periods, over.transition, unit_rows(filters.C))
    pathological |= lost_by_sampling(modes, periods, over.transition.mT, (over.drive / input_size).mT)
    usable = ~pathological & (modes.real.max() * periods <= np.log(MAX_GROWTH))

    feedback, cost_to_go, penalty = _regulate(over, usable)
    necessary, critical = thresholds(plant, periods, over.transition)
    solved = np.isfinite(feedback).all(axis=(1, 2)) & np.isfinite(critical)
    return Designs(
        plant=plant,
        cost=cost,
        units=units,
        period=period,
        lag=lag,
        over_period=over[which],
        gain=feedback[which] @ over_lag.response,
        floor=inner(cost_to_go, over.noise)[which] + inner(penalty[which], over_lag.noise),
        penalty=congruent(transpose(over_lag.transition), penalty[which]),
        closed=ClosedLoop.of(over, feedback, which, over_lag),
        filter_start=first_gain(filters)[which],
        necessary=necessary[which],
        critical=np.where(solved, critical, 1.0)[which],
        decays=decays(plant.A),
        pathological=pathological[which],
        solved=solved[which],
    )


def _regulate(over: Hold, usable: Mask) -> tuple[Array, Array, Array]:
    """Solve the control problem without a lag.

    Returns the feedback L, the cost to go S, and the weight Lᵀ(ΓᵀSΓ + R)L on an error in the state.
    """
    x, u = slice(over.noise.shape[-1]), slice(over.noise.shape[-1], None)
    weight = over.weight
    dual = Riccati(over.transition.mT, over.drive.mT, weight[:, x, x], weight[:, u, u], weight[:, x, u])
    cost_to_go = np.full(over.noise.shape, np.nan)
    cost_to_go[usable] = stabilising_solution(dual[usable], first_gain(dual[usable]), np.ones(usable.sum()))
    gain = dual.gain(cost_to_go)
    return gain.mT, cost_to_go, congruent(gain, congruent(dual.C, cost_to_go) + dual.measurement)
