"""A plant and its cost at one period and lag."""

import warnings
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from lqg.controller import Controller
from lqg.errors import AccuracyWarning, InputError, NumericalError
from lqg.finite.horizon import FiniteHorizon, plan
from lqg.model import checks
from lqg.model.plant import Cost, Plant, check_pair
from lqg.model.units import rescaled
from lqg.numerics.matrices import Array, frozen
from lqg.numerics.riccati import correct
from lqg.results import CRITERIA, Bounds, Bracket, Criterion
from lqg.steady.sampled import SampledLoop


@dataclass(frozen=True, eq=False)
class Loop:
    """A sampled loop with its optimal feedback. Make one with `sample`.

    Attributes
    ----------
    plant, cost, period, lag
        As given to `sample`.
    gain
        The feedback u = −gain · [x estimate; previous u]. It does not depend on the reliability.
    critical_reliability
        Above this the upper bound on the cost is finite, so the loop is mean-square stable.
    necessary_reliability
        1 − 1/max|λ|² over the eigenvalues of e^{Ah}. At or below it no controller is mean-square stable.
        Both are 0 for a stable plant, which is stable even at reliability 0.
    """

    plant: Plant = field(repr=False)
    cost: Cost = field(repr=False)
    period: float
    lag: float
    gain: Array
    critical_reliability: float
    necessary_reliability: float
    _design: SampledLoop = field(repr=False)

    def stability(self, reliability: float) -> Literal["stable", "not guaranteed", "unstable"]:
        """Say whether the loop is mean-square stable when samples arrive with this probability."""
        arrives = np.array([checks.reliability(reliability)])
        if self._design.upper_is_finite(arrives)[0]:
            return "stable"
        return "not guaranteed" if self._design.lower_is_finite(arrives)[0] else "unstable"

    def verdict(self, reliability: float) -> str:
        """Put `stability` and its reason in a sentence."""
        stability = self.stability(reliability)
        if self._design.decays:
            return "The loop is stable at any reliability, because the plant is stable by itself."
        values = (float(reliability), self.critical_reliability, self.necessary_reliability)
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

    def cost_bounds(self, reliability: float, *, criterion: Criterion = "per-second") -> Bounds:
        """Bound the least long-run cost by the two modified Riccati equations.

        Parameters
        ----------
        reliability
            The probability that a sample arrives within the lag, independently of the others.
        criterion
            "per-second" is the continuous cost over time. "per-sample" is the formula of Demirel et
            al.: the cost of one period, without that of the noise that enters during it.

        Returns
        -------
        Bounds
            The lower one takes each sample that arrives to reveal the whole state. The upper one is
            the cost with the best constant filter gain.

        Raises
        ------
        NumericalError
            If the closed loop, under the computed gains, does not pay the same cost.
        """
        checks.choice("criterion", criterion, CRITERIA)
        lower, upper, disputed = self._design.bounds(np.array([checks.reliability(reliability)]), criterion)
        if disputed[0]:
            raise NumericalError(
                f"the cost at period {self.period:g} s and reliability {reliability:.10g} cannot be "
                "confirmed: the Riccati equations and the closed loop disagree, as the problem is too "
                "ill-conditioned; try a shorter period, or the plant in modal form"
            )
        return Bounds(float(lower[0]), float(upper[0]))

    def expected_cost(
        self,
        reliability: float,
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
        bounds = self.cost_bounds(reliability, criterion=criterion)
        lower, upper = bounds.lower, bounds.upper
        if lower * (1 + rtol) < upper < np.inf:
            lower, upper = self._design.refine(bounds, float(reliability), rtol, criterion, max_updates)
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
        reliability: float | None = None,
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
        if reliability is not None:
            reliability = checks.reliability(reliability)
        plant, units = self._design.plant, self._design.units
        x, u, y, noise = units.state, units.input, units.output, plant.measurement_noise
        whole, before, after = self._design.holds
        if filter == "time-varying":
            matrices = {
                "process_noise": rescaled(whole.noise, x, 1 / x),
                "measurement_noise": self.plant.measurement_noise,
                "initial_covariance": rescaled(self._prior(1.0, noise), x, 1 / x),
            }
        elif reliability is None:
            raise InputError("reliability: is missing; the constant filter is tuned for one")
        elif self.stability(reliability) != "stable":
            raise InputError(
                f"reliability: no constant filter is stable at {reliability:g}; "
                f"it takes more than {self.critical_reliability:.6g}"
            )
        else:
            matrices = {
                "filter_gain": rescaled(correct(self._prior(reliability, noise), plant.C, noise)[0], x, y)
            }
        return Controller(
            period=self.period,
            lag=self.lag,
            transition=rescaled(whole.transition, x, x),
            previous_drive=rescaled(after.transition @ before.drive, x, u),
            drive=rescaled(after.drive, x, u),
            C=self.plant.C,
            gain=self.gain,
            **matrices,
        )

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
        The continuous problem.
    period
        Seconds between samples.
    lag
        Seconds from a sample to the input computed from it, between 0 and the period.

    Raises
    ------
    InputError
        If the cost does not fit the plant, or sampling at this period hides a mode that does not decay.
    NumericalError
        If the Riccati equation is too ill-conditioned to solve.
    """
    check_pair(plant, cost)
    period = checks.number("period", period)
    lag = checks.lag(period, lag)
    sampled = SampledLoop.of(plant, cost, period, lag)
    gain = frozen(sampled.units.feedback(sampled.gain[0]))
    return Loop(
        plant, cost, period, lag, gain, float(sampled.critical[0]), float(sampled.necessary[0]), sampled
    )
