"""A plant and its cost at one period and lag."""

import warnings
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from lqg.controller import Controller
from lqg.errors import AccuracyWarning, InputError, NumericalError
from lqg.finite.horizon import FiniteHorizon, plan
from lqg.model import checks
from lqg.model.plant import Cost, Plant, check_pair
from lqg.model.units import rescaled
from lqg.numerics.matrices import Array, congruent, frozen
from lqg.numerics.riccati import correct
from lqg.results import CRITERIA, Bounds, Bracket, Criterion, SlotModel
from lqg.steady.delivery import Delivery
from lqg.steady.sampled import SampledLoop
from lqg.steady.thresholds import effective


@dataclass(frozen=True, eq=False)
class Loop:
    """A sampled loop with its optimal feedback. Make one with `sample` or `on_arrival`.

    A `reliability` is one probability, or a cycle of them that successive samples take in turn. For a loop
    that acts on arrival it is the probability of arriving in each slot of the period, or a row a phase.

    Attributes
    ----------
    plant, cost, period, lag
        As given to `sample`.
    gain
        The feedback u = −gain · [x estimate; u(k−1); …; u(k−d)], where d is 1 unless the lag and the dead
        time together outlast an input. It does not depend on the reliability.
    critical_reliability
        Above this the upper bound on the cost is finite, so the loop is mean-square stable.
    necessary_reliability
        1 − 1/max|λ|² over the eigenvalues of e^{Ah}. At or below it no controller is mean-square stable.
        Both are 0 for a stable plant, which is stable even at reliability 0.
    slot
        The seconds in a slot if the loop acts on arrival, and otherwise None.
    """

    plant: Plant = field(repr=False)
    cost: Cost = field(repr=False)
    period: float
    lag: float
    gain: Array
    critical_reliability: float
    necessary_reliability: float
    _design: SampledLoop = field(repr=False)
    slot: float | None = None

    def stability(self, reliability: ArrayLike) -> Literal["stable", "not guaranteed", "unstable"]:
        """Say whether the loop is mean-square stable when samples arrive with this probability."""
        arrives = self._delivery(reliability).reliability
        if self._design.upper_is_finite(arrives)[0]:
            return "stable"
        return "not guaranteed" if self._design.lower_is_finite(arrives)[0] else "unstable"

    def critical_scale(self, reliability: ArrayLike) -> float:
        """Return the factor on all the reliabilities at which the guarantee of stability is lost.

        It is below 1 for a stable loop, and `critical_reliability` / reliability for a constant one.
        It is infinite if no factor that leaves them probabilities gives a guarantee.
        """
        return self._design.critical_scale(self._delivery(reliability).reliability[:, 0])

    def verdict(self, reliability: ArrayLike) -> str:
        """Put `stability` and its reason in a sentence."""
        stability, cycle = self.stability(reliability), self._delivery(reliability).reliability[:, 0]
        if self._design.decays:
            return "The loop is stable at any reliability, because the plant is stable by itself."
        if len(cycle) > 1:
            scale, these = self._design.critical_scale(cycle), f"the cycle's {len(cycle)} reliabilities"
            needs = f"more than {scale:.6g} times {these}"
            if scale == np.inf:
                needs = f"more than any scaling of {these} gives"
            return {
                "stable": f"The loop is stable, and stays so at {needs}.",
                "not guaranteed": f"Stability is not guaranteed: that takes {needs}.",
                "unstable": "The loop is unstable: long outages are as likely as at reliability "
                f"{abs(effective(cycle)):.6g}, which is not above the necessary "
                f"{self.necessary_reliability:.6g}.",
            }[stability]
        values = (float(cycle[0]), self.critical_reliability, self.necessary_reliability)
        digits = next(
            (d for d in range(4, 17) if len({f"{v:.{d}g}" for v in (*values, 1)}) == len({*values, 1})), 17
        )
        given, critical, necessary = (f"{value:.{digits}g}" for value in values)
        return {
            "stable": f"The loop is stable: reliability {given} is above the critical {critical}.",
            "not guaranteed": f"Stability is not guaranteed: reliability {given} is above the necessary "
            f"{necessary}, but not above the critical {critical}.",
            "unstable": f"The loop is unstable: reliability {given} is not above the necessary {necessary}, "
            f"and a guarantee takes more than {critical}.",
        }[stability]

    def cost_bounds(self, reliability: ArrayLike, *, criterion: Criterion = "per-second") -> Bounds:
        """Bound the least long-run cost by the two modified Riccati equations.

        Parameters
        ----------
        reliability
            The probability that a sample arrives within the lag, independently of the others; or a
            cycle of them.
        criterion
            "per-second" is the continuous cost over time. "per-sample" is the formula of Demirel et
            al.: the cost of one period, without that of the noise that enters during it.

        Returns
        -------
        Bounds
            The lower one takes each sample that arrives to reveal the whole state. The upper one is
            the cost with the best constant filter gain, one for each phase of a cycle.

        Raises
        ------
        NumericalError
            If the closed loop, under the computed gains, does not pay the same cost.
        """
        return self._bounds(self._delivery(reliability), criterion)[0]

    def _bounds(self, delivery: Delivery, criterion: Criterion) -> tuple[Bounds, Array]:
        checks.choice("criterion", criterion, CRITERIA)
        lower, upper, disputed, priors = self._design.bounds(delivery, criterion)
        if disputed[0]:
            raise NumericalError(
                f"the cost at period {self.period:g} s and reliability {delivery.reliability.mean():.10g} "
                "cannot be confirmed: the Riccati equations and the closed loop disagree, as the problem is "
                "too ill-conditioned; try a shorter period, or the plant in modal form"
            )
        return Bounds(float(lower[0]), float(upper[0])), priors

    def expected_cost(
        self,
        reliability: ArrayLike,
        *,
        rtol: float = 1e-3,
        criterion: Criterion = "per-second",
        max_updates: int | None = None,
    ) -> Bracket:
        """Bracket the least long-run cost, which the time-varying Kalman filter attains.

        Parameters
        ----------
        reliability, criterion
            As for `cost_bounds`.
        rtol
            Refine until upper − lower ≤ rtol · lower.
        max_updates
            The work limit, in updates of a pair of covariances. The default is two million, and
            falls with the square of the order beyond five states.

        Returns
        -------
        Bracket
            Proven up to rounding, and inside `cost_bounds`. Its upper end is finite where theirs is.

        Warns
        -----
        AccuracyWarning
            If the bracket is wider than `rtol`; `converged` is then False.
        """
        rtol = checks.fraction("rtol", rtol)
        if max_updates is None:
            max_updates = 50_000_000 // max(len(self.plant.A), 5) ** 2
        max_updates = checks.count("max_updates", max_updates, least=0)
        delivery = self._delivery(reliability)
        bounds, priors = self._bounds(delivery, criterion)
        lower, upper = bounds.lower, bounds.upper
        if lower * (1 + rtol) < upper < np.inf:
            lower, upper = self._design.refine(bounds, priors, delivery, rtol, criterion, max_updates)
        converged = upper <= lower * (1 + rtol)
        if not converged:
            reason = "raise max_updates or rtol" if upper < np.inf else "no finite upper bound is known here"
            warnings.warn(
                f"the expected cost is only bracketed to [{lower:.6g}, {upper:.6g}], "
                f"not to rtol={rtol:g}; {reason}",
                AccuracyWarning,
                stacklevel=2,
            )
        return Bracket(lower, upper, converged)

    def finite_horizon(
        self,
        reliability: float,
        *,
        duration: float,
        terminal_weight: ArrayLike | None = None,
        initial_covariance: ArrayLike | None = None,
        criterion: Criterion = "per-second",
    ) -> FiniteHorizon:
        """Solve the problem over a finite time, from a state of mean zero and no input.

        Parameters
        ----------
        reliability, criterion
            As for `cost_bounds`. The total cost is divided by the seconds or the samples.
        duration
            In seconds, rounded up to whole periods.
        terminal_weight
            The weight on the final state, n×n; zero by default.
        initial_covariance
            The covariance of the first state, n×n; zero by default.
        """
        checks.choice("criterion", criterion, CRITERIA)
        if self.slot is not None:
            raise InputError("finite_horizon: is for a loop with a fixed lag, but this one acts on arrival")
        return plan(
            self._design,
            checks.reliability(reliability),
            checks.number("duration", duration),
            self._state_matrix("terminal_weight", terminal_weight),
            self._state_matrix("initial_covariance", initial_covariance),
            criterion,
        )

    def controller(
        self,
        reliability: ArrayLike | None = None,
        *,
        filter: Literal["time-varying", "constant"] = "time-varying",
    ) -> Controller:
        """Make a controller to run.

        Parameters
        ----------
        reliability
            What the constant filter is tuned for. The time-varying one does not need it.
        filter
            "time-varying" is the Kalman filter, whose cost is `expected_cost`. "constant" has one
            fixed gain, and its cost is the upper end of `cost_bounds`.
        """
        checks.choice("filter", filter, ("time-varying", "constant"))
        cycle = None if reliability is None else self._delivery(reliability).reliability[:, 0]
        plant, units = self._design.plant, self._design.units
        x, y, noise, parts = units.state, units.output, plant.measurement_noise, self._model()
        if filter == "time-varying":
            parts |= {
                "process_noise": rescaled(self._design.holds[0].noise, x, 1 / x),
                "measurement_noise": self.plant.measurement_noise,
                "initial_covariance": rescaled(self._prior(1.0, noise), x, 1 / x),
            }
        elif cycle is None:
            raise InputError("reliability: is missing; the constant filter is tuned for one")
        elif len(cycle) > 1:
            raise InputError(
                "reliability: is a cycle, whose upper bound takes another gain at each phase, so no constant "
                "filter attains it; use the time-varying filter, which costs less and needs no phase"
            )
        elif not self._design.is_stable(cycle):
            raise InputError(
                f"reliability: no constant filter is stable at {cycle[0]:g}; "
                f"it takes more than {self.critical_reliability:.6g}"
            )
        else:
            prior = self._prior(cycle[0], noise)
            parts["filter_gain"] = rescaled(correct(prior, plant.C, noise)[0], x, y)
            # A controller that version 1 of the file can hold stays one.
            if self.slot or self._design.history > 1 or plant.D.any():
                parts["innovation_covariance"] = rescaled(congruent(plant.C, prior) + noise, y, 1 / y)
        return Controller(**parts)

    def _model(self) -> dict[str, Any]:
        """Return all of a controller but its filter."""
        design, (whole, before, after) = self._design, self._design.holds
        x, u, D = design.units.state, design.units.input, self.plant.D
        # Over a tick, the oldest input in the history acts until the switch, and the next one after it.
        drives, seen = np.zeros((design.history + 1, len(x), len(u))), np.zeros((design.history, *D.shape))
        drives[-2:], seen[-1] = rescaled(np.array([after.drive, after.transition @ before.drive]), x, u), D
        parts = {
            "period": self.period,
            "lag": self.lag if self.slot else min(self.lag, design.history * self.period),
            "slots": self.slot and round(self.period / design.step[0]),
            "transition": rescaled(whole.transition, x, x),
            "drive": drives[0],
            "C": self.plant.C,
        }
        if self.slot and not self.plant.delay:
            return parts | {"gain": self.gain[:, : len(x)], "feedthrough": D if D.any() else None}
        return parts | {
            "gain": self.gain,
            "previous_drive": np.concatenate(drives[1:], axis=1),
            "previous_feedthrough": np.concatenate(seen, axis=1) if D.any() else None,
        }

    def slot_model(self) -> SlotModel:
        """Return the matrices, in your units, of one input's hold in a loop that acts on arrival."""
        if self.slot is None:
            raise InputError("slot_model: is for a loop that acts on arrival; make one with on_arrival")
        over, x, u = self._design.holds[0], self._design.units.state, self._design.units.input
        parts = rescaled(over.transition, x, x), rescaled(over.drive, x, u), rescaled(over.noise, x, 1 / x)
        return SlotModel(*map(frozen, (*parts, rescaled(self._design.feedback[0], u, x))))

    def _delivery(self, reliability: ArrayLike) -> Delivery:
        if self.slot is None:
            known = checks.cycle(reliability)[:, None]
        else:
            known = checks.arrivals("reliability", reliability, round(self.period / self.slot))
        return Delivery(known[: 1 if (known == known[0]).all() else None, None])

    def _prior(self, reliability: float, measurement_noise: Array) -> Array:
        return self._design.prior(reliability, measurement_noise)

    def _state_matrix(self, name: str, value: ArrayLike | None) -> Array:
        if value is None:
            return np.zeros_like(self.plant.A)
        return checks.semidefinite(name, value, len(self.plant.A), "to match A")


def sample(plant: Plant, cost: Cost, *, period: float, lag: float) -> Loop:
    """Sample a plant and its cost exactly, and design the optimal feedback.

    Parameters
    ----------
    plant, cost
        The problem.
    period
        Seconds between samples.
    lag
        Seconds from a sample to the input computed from it. It may be longer than the period, but a sample
        must still arrive before the next is taken. The plant's dead time comes on top.

    Raises
    ------
    InputError
        If the cost does not fit the plant, or sampling at this period hides a mode that does not decay.
    NumericalError
        If the Riccati equation is too ill-conditioned to solve.
    """
    check_pair(plant, cost)
    period = checks.number("period", period)
    lags = checks.lags(np.array([period]), np.array([checks.number("lag", lag)]), plant.dt)
    return _loop(plant, cost, period, float(lags[0]), None)


def on_arrival(plant: Plant, cost: Cost, *, period: float, slot: float) -> Loop:
    """Design the optimal feedback for a controller that uses each sample as soon as it arrives.

    It sets the input at the start of every slot from its running estimate, and folds a sample in at the end
    of the slot in which it arrives. A sample lives one period, so `lag` is the period. `gain` acts on the
    estimate of the present state, and on the inputs that are still within the dead time. A discrete plant's
    input changes only where a slot and a step start together.

    Parameters
    ----------
    plant, cost
        The problem.
    period, slot
        Seconds between samples, and between inputs. The period is a whole number of slots.
    """
    check_pair(plant, cost)
    period = checks.number("period", period)
    return _loop(plant, cost, period, period, checks.slot(np.array([period]), slot, plant.dt))


def _loop(plant: Plant, cost: Cost, period: float, lag: float, slot: float | None) -> Loop:
    sampled = SampledLoop.of(plant, cost, period, lag, slot)
    gain = frozen(sampled.units.feedback(sampled.feedback[0] @ sampled.ahead))
    critical, necessary = float(sampled.critical[0]), float(sampled.necessary[0])
    return Loop(plant, cost, period, lag, gain, critical, necessary, sampled, slot)
