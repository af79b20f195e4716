"""The stationary controller and its cost bounds, for many periods and lags at once.

Seen from one actuation to the next, a loop with a lag is a loop without one whose state, x(kh + lag),
has to be predicted. So the control Riccati equation depends only on the period, the filter only on the
period and the reliability, and the cost per period is

    floor + Σ tr(penalty · E[P]),

where P is the covariance of the error in x(kh) at an actuation, with that sample in or not. A fixed lag has
one actuation a period. Acting on arrival has one at the end of each slot, and the slot takes the period's
place in the control equation. Dead time is only more lag, and nothing here needs the lag to be short.
Everything is in well-scaled units, and no cost leaves without being confirmed on the closed loop.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lqg.errors import AccuracyWarning
from lqg.model import checks
from lqg.model.plant import Cost, Plant
from lqg.model.sampling import Hold, hold
from lqg.model.units import Units, well_scaled
from lqg.numerics.lyapunov import discounted_sum
from lqg.numerics.matrices import Array, Indices, Mask, congruent, inner, largest, transpose, unit_rows
from lqg.numerics.modes import exponents, lasting_modes, lost_by_sampling
from lqg.numerics.riccati import Riccati, correct, first_gains, rounding_basis, stabilising_solution
from lqg.results import Criterion
from lqg.steady.confirmation import ClosedLoop, cost_of_estimate
from lqg.steady.delivery import Delivery
from lqg.steady.thresholds import can_stabilise, effective, thresholds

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
    over_period: Hold
    #: How long each input is held, and how long after the instant of its estimate it starts to act.
    step: Array
    lead: Array
    over_lead: Hold
    #: The feedback on the state that is predicted for then.
    feedback: Array
    #: The cost per period if x(kh) were known exactly, less `over_period.noise_cost`.
    floor: Array
    #: One for each actuation, and zeros to fill up to the most that any design has.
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

    def take(self, index: Indices) -> "Designs":
        """Return some of the designs."""
        stacked = (np.ndarray, Hold, ClosedLoop)
        some: dict[str, Any] = {name: v[index] for name, v in vars(self).items() if isinstance(v, stacked)}
        return replace(self, **some)

    def lower_is_finite(self, reliability: Array) -> Mask:
        return self.solved & (self.decays | (effective(reliability) > self.necessary))

    def upper_is_finite(self, reliability: Array) -> Mask:
        finite = self.solved & (self.decays | (reliability.min(axis=0) > self.critical))
        if len(reliability) > 1:
            possible = self.lower_is_finite(reliability) & (reliability.max(axis=0) > self.critical)
            if (index := np.flatnonzero(possible & ~finite)).size:
                transition = self.over_period.transition[index]
                finite[index] = can_stabilise(
                    self.plant, self.period[index], transition, reliability[:, index]
                )
        return finite

    def rate(self, error_cost: Array, criterion: Criterion) -> Array:
        """Turn tr(penalty · E[P]) into the cost by a criterion."""
        if criterion == "per-sample":
            return self.floor + error_cost
        return (self.floor + error_cost + self.over_period.noise_cost) / self.period

    @np.errstate(all="ignore")
    def priors(self, index: Indices, reliability: Array, measurement_noise: Array) -> Array:
        """Solve the filter's modified Riccati equation for some of the designs, at each phase."""
        equation = self._filter(index, measurement_noise)
        return stabilising_solution(equation, self.filter_start.take(index, 0), reliability)

    @np.errstate(all="ignore")
    def bounds(self, delivery: Delivery, criterion: Criterion) -> tuple[Array, Array, Mask, Array]:
        """Return the lower and the upper bound, where the closed loop disputes either, and the priors.

        Disputed bounds are given as 0 and infinity. The priors are the upper bound's, or NaN.
        """
        reliability = delivery.reliability
        least, most = np.full((2, len(self.period)), np.inf)
        disputed = np.zeros(len(least), dtype=bool)
        priors = np.full(reliability.shape + self.plant.A.shape, np.nan)

        index = np.flatnonzero(self.lower_is_finite(reliability))
        least[index], agreed = self._least(index, delivery[index], np.zeros_like(self.plant.A))
        disputed[index] = ~agreed & ~np.isnan(least[index])

        index = np.flatnonzero(self.upper_is_finite(reliability))
        priors[:, index] = P = self.priors(index, reliability[:, index], self.plant.measurement_noise)
        most[index], agreed = self._most(index, delivery[index], P)
        disputed[index] |= ~agreed & ~np.isnan(most[index])

        failed = np.flatnonzero(np.isnan(least) | np.isnan(most))
        if failed.size:
            warnings.warn(
                f"the filter's equations are too ill-conditioned to solve for {failed.size} design(s), "
                f"first at period {self.period[failed[0]]:g} s, reliability "
                f"{reliability[:, failed[0]].mean():.10g}; "
                "the bounds given there are valid but wider, and the upper one may be infinite",
                AccuracyWarning,
                stacklevel=4,
            )
        most = np.where(np.isnan(most), np.inf, np.fmax(most, least))
        lower, upper = (np.where(self.solved, self.rate(part, criterion), np.inf) for part in (least, most))
        lower, upper = np.where(disputed | np.isnan(lower), 0.0, lower), np.where(disputed, np.inf, upper)
        return lower, upper, disputed, priors

    @np.errstate(all="ignore")
    def sharp_lower(self, delivery: Delivery, criterion: Criterion) -> Array:
        """Bound the cost from below: no arrival leaves less than the loss-free error. NaN if unconfirmed."""
        least = np.full(len(self.period), np.nan)
        index = np.flatnonzero(self.lower_is_finite(delivery.reliability))
        always, noise = Delivery(np.ones_like(delivery.known[:1, index])), self.plant.measurement_noise
        best = self.priors(index, always.reliability, noise)
        cost, agreed = self._least(index, delivery[index], correct(best, self.plant.C, noise)[1])
        least[index] = np.where(agreed & self._most(index, always, best)[1], cost, np.nan)
        return self.rate(least, criterion)

    @np.errstate(all="ignore")
    def slopes(self, delivery: Delivery, P: Array, criterion: Criterion) -> tuple[Array, Array]:
        """Differentiate the upper bound, whose priors are P, by the probability of each arrival.

        Returns the slopes with P held fixed, and the whole ones. The best gain is stationary, so P moves
        as it would under a fixed one, and one adjoint equation serves all phases.
        """
        C, noise, transition = self.plant.C, self.plant.measurement_noise, self.over_period.transition
        gain = correct(P, C, noise)[0]
        moved, (on_prior, on_left) = congruent(gain, congruent(C, P) + noise), delivery.split(self.penalty)
        saved = np.einsum("kaij,pkij->pka", self.penalty, moved)[..., ::-1].cumsum(axis=-1)[..., ::-1]
        weight = on_prior + congruent((np.eye(C.shape[1]) - gain @ C).mT, on_left)
        later = self._filter(np.arange(len(transition)), noise).adjoint(
            transition @ gain, delivery.reliability, weight
        )
        scale = -1 / len(P) / (self.period[:, None] if criterion == "per-second" else 1.0)
        return scale * saved, scale * (saved + inner(later, congruent(transition, moved))[..., None])

    def _filter(self, index: Indices, measurement_noise: Array) -> Riccati:
        over = self.over_period[index]
        return Riccati.of_filter(over.transition, self.plant.C, over.noise, measurement_noise)

    def _error_cost(self, index: Indices, delivery: Delivery, prior: Array, left: Array) -> Array:
        on_prior, on_left = delivery.split(self.penalty.take(index, 0))
        return (inner(on_prior, prior) + inner(on_left, left)).mean(axis=0)

    def _least(self, index: Indices, delivery: Delivery, left: Array) -> tuple[Array, Mask]:
        """Return the error's cost if each sample that arrives leaves `left`, and where it is confirmed."""
        over, reliability = self.over_period[index], delivery.reliability
        transition, source = over.transition, over.noise
        if left.any():
            source = source + reliability[..., None, None] * congruent(transition, left)
        P = discounted_sum(transition, reliability, source)
        cost = self._error_cost(index, delivery, P, left)
        return cost, self.closed[index].confirms(delivery, self.floor[index] + cost, P, P - left, left)

    def _most(self, index: Indices, delivery: Delivery, P: Array) -> tuple[Array, Mask]:
        """Return the error's cost at the priors P, and check it on those that their gains settle at."""
        C, noise, reliability = self.plant.C, self.plant.measurement_noise, delivery.reliability
        cost = self._error_cost(index, delivery, P, correct(P, C, noise)[1])

        def confirms(some: Indices, settled: Array) -> Mask:
            gain, left = correct(settled, C, noise)
            moved = congruent(gain, congruent(C, settled) + noise)
            total = self.floor[index[some]] + cost[some]
            return self.closed[index[some]].confirms(delivery[some], total, settled, moved, left)

        equation = self._filter(index, noise)
        gains = equation.gain(P)
        agreed = confirms(np.arange(len(index)), equation.covariance(gains, reliability))
        again = np.flatnonzero(~agreed & np.isfinite(cost))
        if again.size:  # A covariance that is long and thin keeps its digits only where it is round.
            basis, inverse = rounding_basis(P[0, again])
            rounder = equation[again].in_basis(basis, inverse)
            settled = rounder.covariance(inverse @ gains[:, again], reliability[:, again])
            agreed[again] = confirms(again, congruent(basis, settled))
        return cost, agreed


@np.errstate(all="ignore")
def design(plant: Plant, cost: Cost, period: Array, lag: Array, slot: float | None = None) -> Designs:
    """Design the controller for each period and lag, working out each distinct duration once.

    With a `slot`, the input changes at the end of each, and not only after the lag. For a discrete plant,
    it changes at the end of those slots that also end a step.
    """
    periods, which = np.unique(period, return_inverse=True)
    plant, cost, units = well_scaled(plant, cost, float(periods[len(periods) // 2]))
    # Each input is held for a step. The actuations of a design are a row of indices into the lags.
    if slot is None:
        steps, which_step = periods, which
        lags, which_lag = np.unique(lag[:, None] + plant.delay, return_inverse=True)
        acts, which_lead = np.ones(which_lag.shape), which_lag[:, 0]
    else:
        stride, slots = checks.stride(slot, plant.dt), np.rint(period / slot)[:, None]
        steps, ends = np.array([stride * slot]), np.arange(1, int(slots.max()) + 1)
        which_step = which_lead = np.zeros_like(which)
        lags = plant.delay + steps * np.arange(len(ends) // stride + 1)
        acts = ((ends <= slots) & (ends % stride == 0)).astype(float)
        which_lag = -(-ends // stride) * (ends <= slots)
    holds = hold(plant, cost, np.concatenate([periods, lags, [] if slot is None else steps]))
    over, over_lag = holds[np.arange(len(periods))], holds[len(periods) + which_lag]
    over_step = over if slot is None else holds[np.array([-1])]

    modes = exponents(plant.A, plant.dt)
    filters = Riccati.of_filter(over.transition, plant.C, over.noise, plant.measurement_noise)
    reach = over_step.drive / np.linalg.norm(plant.B, axis=0).clip(min=1e-300)
    reach /= steps[:, None, None] / (plant.dt or 1.0)
    unseen = lost_by_sampling(modes, periods, over.transition, unit_rows(filters.C))
    unmoved = lost_by_sampling(modes, steps, over_step.transition.mT, reach.mT)
    pathological = unseen[which] | unmoved[which_step]
    longest = np.log(MAX_GROWTH) / max(modes.real.max(), 1e-300)

    dual, usable = _dual(over_step), np.flatnonzero(~unmoved & (steps <= longest))
    control_start, filter_start = first_gains(dual[usable], filters)
    feedback, cost_to_go, penalty = _regulate(dual, usable, control_start)
    necessary, critical = thresholds(plant, periods, over.transition)
    solved = np.isfinite(largest(feedback))[which_step] & np.isfinite(critical)[which]
    solved &= ~pathological & (np.maximum(period, lags[which_lead]) <= longest)

    states, back = len(plant.A), transpose(over_lag.transition)
    on_state, over_period = over_step.weight[:, :states, :states], over[which]
    between = acts.sum(axis=1) * over_step.noise_cost[which_step] - over_period.noise_cost

    def at_sample(weight: Array) -> Array:
        return back @ weight.take(which_step, 0)[:, None] @ over_lag.transition

    def of_noise(weight: Array) -> Array:
        return (acts * inner(weight.take(which_step, 0)[:, None], over_lag.noise)).sum(axis=1) + between

    on_estimate, acting = at_sample(cost_of_estimate(over_step, feedback)), acts[..., None, None]
    return Designs(
        plant=plant,
        cost=cost,
        units=units,
        period=period,
        over_period=over_period,
        step=steps[which_step],
        lead=lags[which_lead],
        over_lead=holds[len(periods) + which_lead],
        feedback=feedback.take(which_step, 0),
        floor=acts.sum(axis=1) * inner(cost_to_go, over_step.noise)[which_step] + of_noise(penalty),
        penalty=acting * at_sample(penalty),
        closed=ClosedLoop(
            on_estimate, acting * at_sample(on_state), of_noise(on_state), over_period.noise_cost
        ),
        filter_start=filter_start.take(which, 0),
        necessary=necessary[which],
        critical=np.where(solved, critical[which], 1.0),
        decays=not necessary.any() and not lasting_modes(plant.A, plant.dt).dynamics.size,
        pathological=pathological,
        solved=solved,
    )


def _dual(over: Hold) -> Riccati:
    """State the control problem without a lag as a filter's equation."""
    x, u, weight = slice(over.noise.shape[-1]), slice(over.noise.shape[-1], None), over.weight
    return Riccati(over.transition.mT, over.drive.mT, weight[:, x, x], weight[:, u, u], weight[:, x, u])


def _regulate(dual: Riccati, usable: Indices, start: Array) -> tuple[Array, Array, Array]:
    """Return the feedback L, the cost to go S, and the weight Lᵀ(ΓᵀSΓ + R)L on an error in the state."""
    cost_to_go = np.full(dual.process.shape, np.nan)
    cost_to_go[usable] = stabilising_solution(dual[usable], start, np.ones((1, len(usable))))[0]
    gain = dual.gain(cost_to_go)
    return gain.mT, cost_to_go, congruent(gain, congruent(dual.C, cost_to_go) + dual.measurement)
