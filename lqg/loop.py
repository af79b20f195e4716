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
from lqg.model.sampling import split_period
from lqg.model.units import rescaled
from lqg.numerics.matrices import Array, frozen
from lqg.numerics.riccati import correct
from lqg.results import CRITERIA, Bounds, Bracket, Criterion
from lqg.steady.stationary import MAX_GROWTH, Designs, design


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
    _design: Designs = field(repr=False)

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
            lower, upper = self._refine(bounds, float(reliability), rtol, criterion, max_updates)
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
        x = self._design.units.state
        return plan(
            self,
            checks.reliability(reliability),
            checks.number("duration", duration),
            rescaled(self._state_matrix("terminal_weight", terminal_weight), x, 1 / x),
            rescaled(self._state_matrix("initial_covariance", initial_covariance), 1 / x, x),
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
        whole, before, after = split_period(plant, self._design.cost, self.period, self.lag)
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
        P = self._design.prior(np.arange(1), np.array([reliability]), measurement_noise)[0]
        if not np.isfinite(P).all():
            raise NumericalError(
                f"the filter's Riccati equation is too ill-conditioned to solve at period {self.period:g} s "
                f"and reliability {reliability:.10g}"
            )
        return P

    def _refine(
        self, bounds: Bounds, reliability: float, rtol: float, criterion: Criterion, budget: int
    ) -> tuple[float, float]:
        from lqg.steady.bracket import Chain

        over, plant = self._design.over_period[0], self._design.plant
        noise = plant.measurement_noise
        # On average a sample brings the information of one that always arrives but is noisier.
        low, high = self._prior(1.0, noise / reliability), self._prior(reliability, noise)
        penalty = self._design.penalty[0]
        chain = Chain(over.transition, over.noise, plant.C, noise, penalty, reliability, low, high)
        lower, upper = bounds.lower, bounds.upper
        width = rtol * lower * (self.period if criterion == "per-second" else 1.0)
        for ends in chain.refine(width, budget):
            least, most = map(float, self._design.rate(np.array(ends), criterion))
            if not (least <= min(upper, most) * (1 + 1e-6) and lower <= most * (1 + 1e-6)):
                raise NumericalError(f"the bounds on the expected cost crossed at [{least}, {most}]")
            lower = min(max(lower, least), upper)
            upper = max(min(upper, most), lower)
            if upper <= lower * (1 + rtol):
                break
        return lower, upper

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
    lags = checks.lags(np.array([period]), np.array([checks.number("lag", lag)]))
    designs = design(plant, cost, np.array([period]), lags)
    if designs.pathological[0]:
        raise InputError(
            f"period: sampling every {period:g} s keeps in step with an oscillation of the plant, which "
            "then cannot be stabilised or detected; choose another period"
        )
    if not designs.solved[0]:
        if np.linalg.eigvals(plant.A).real.max() * period > np.log(MAX_GROWTH):
            raise InputError(
                f"period: in {period:g} s the plant grows more than {MAX_GROWTH:,.0f} times, which is too "
                "much to compute with; choose a shorter period"
            )
        raise NumericalError(
            f"the Riccati equations are too ill-conditioned to solve at period {period:g} s: "
            "the sampled plant is close to one that cannot be stabilised or detected"
        )
    critical, necessary = float(designs.critical[0]), float(designs.necessary[0])
    gain = frozen(designs.units.feedback(designs.gain[0]))
    return Loop(plant, cost, period, float(lags[0]), gain, critical, necessary, designs)
