"""Control over a finite time: the time-varying feedback, and the bounds on its cost."""

import math
import warnings
from concurrent.futures import Executor
from dataclasses import dataclass, field

import numpy as np

from lqg.errors import AccuracyWarning, InputError, NumericalError
from lqg.finite.montecarlo import Filtering, error_costs
from lqg.finite.tails import estimate, variance_is_finite
from lqg.model import checks
from lqg.model.sampling import Hold
from lqg.model.units import rescaled
from lqg.numerics.matrices import Array, congruent, frozen, inner, symmetric, unit_diagonal
from lqg.results import Criterion, Estimate
from lqg.steady.confirmation import AGREEMENT
from lqg.steady.sampled import SampledLoop

_MAX_STEPS = 1_000_000
#: The most numbers that the matrices of all the steps may hold.
_MAX_NUMBERS = 2**26


@dataclass(frozen=True, eq=False)
class FiniteHorizon:
    """The optimal control over a finite time. Make one with `Loop.finite_horizon`.

    Attributes
    ----------
    gains
        The feedback of each period: u[k] = −gains[k] · [x estimate; previous inputs]. It is zero for an
        input that would act after the end.
    duration
        The horizon in seconds, a whole number of periods.
    lower, upper
        Bounds on the least expected cost, terminal cost included, per second or per sample.
    """

    gains: Array = field(repr=False)
    duration: float
    lower: float
    upper: float
    _filtering: Filtering = field(repr=False)
    _floor: float = field(repr=False)
    _finite_variance: bool = field(repr=False)

    def monte_carlo(
        self,
        runs: int,
        *,
        rng: checks.Seed = None,
        executor: Executor | None = None,
        threads: int | None = None,
        confidence: float = 0.99,
    ) -> Estimate:
        """Estimate the least expected cost from random sequences of losses.

        The mean over both noises is taken exactly, so only the losses add variance.

        Parameters
        ----------
        runs
            The number of sequences.
        rng
            A seed or a generator. A seed gives the same result however the work is shared out.
        executor
            Where to run, such as a process pool or a Dask client's executor.
        threads
            Without an executor, the number of threads; by default one for each core.
        confidence
            The level of the interval.

        Warns
        -----
        AccuracyWarning
            If the variance grows without bound with the horizon; `trusted` is then False.
        """
        runs = checks.count("runs", runs, least=2)
        confidence = checks.fraction("confidence", confidence)
        if threads is not None:
            threads = checks.count("threads", threads, least=1)
            if executor is not None:
                raise InputError("threads: has no effect with an executor; give only one of them")
        costs = self._floor + error_costs(self._filtering, runs, checks.generator(rng), executor, threads)
        result = estimate(costs, confidence, trusted=self._finite_variance)
        if not result.trusted:
            warnings.warn(
                f"at reliability {self._filtering.reliability:g} the cost's variance is infinite in the "
                "long run, or not known to be finite: rare long outages dominate, so the estimate is "
                "probably too low and its interval too narrow",
                AccuracyWarning,
                stacklevel=2,
            )
        return result


def plan(
    sampled: SampledLoop,
    reliability: float,
    duration: float,
    terminal: Array,
    initial: Array,
    criterion: Criterion,
) -> FiniteHorizon:
    """Solve the problem from one actuation to the next, as the stationary design does."""
    plant, units, period, states = sampled.plant, sampled.units, float(sampled.period[0]), len(initial)
    periods = _count_steps(duration, period, sum(plant.B.shape) * sampled.ahead.shape[1])
    if (steps := periods - sampled.history + 1) < 1:
        raise InputError(f"duration: ends before the first input acts, after {sampled.lead[0]:g} s")
    (whole, _, last), first = sampled.holds, sampled.over_lead[0]
    x = units.state
    terminal, initial = rescaled(terminal, x, 1 / x), rescaled(initial, 1 / x, x)

    # The horizon is a lag with no input, whole periods, and what the lag leaves of the last one.
    penalties = np.empty((steps, states, states))
    feedbacks, cost_to_go, floor = np.empty((steps, *plant.B.T.shape)), terminal, 0.0
    for step in reversed(range(steps)):
        over = last if step == steps - 1 else whole
        floor += float(inner(cost_to_go, over.noise) + over.noise_cost)
        feedbacks[step], penalties[step], cost_to_go = _step_back(over, cost_to_go)
    floor += float(inner(first.noise, cost_to_go + penalties.sum(axis=0)) + first.noise_cost)
    floor += float(inner(first.weight[:states, :states] + congruent(first.transition.T, cost_to_go), initial))
    if not math.isfinite(floor):
        raise NumericalError("the control Riccati recursion overflowed")
    divisor = periods * sampled.per_period(criterion)

    # With independent noises the outputs can be taken one at a time, and nothing is inverted.
    scaled, scale = unit_diagonal(plant.measurement_noise)
    variances, rotation = np.linalg.eigh(scaled)
    filtering = Filtering(
        transition=whole.transition,
        noise=whole.noise,
        C=(rotation.T / scale) @ plant.C,
        variances=variances.clip(min=0),
        initial=initial,
        penalties=congruent(first.transition.T, penalties) / divisor,
        reliability=reliability,
    )
    error_bounds, filter_gains = _error_bounds(filtering)
    totals = floor + divisor * error_bounds
    paid = _paid(sampled, filtering, feedbacks, filter_gains, terminal)
    finite = np.isfinite(totals)
    if not np.allclose(paid[finite], totals[finite], rtol=AGREEMENT, atol=0):
        raise NumericalError(
            "the cost over this horizon cannot be confirmed: the Riccati recursions and the closed loop "
            "disagree, as the problem is too ill-conditioned"
        )

    if criterion == "per-sample":
        floor -= periods * float(whole.noise_cost)
    floor /= divisor
    lower, upper = map(float, floor + np.maximum.accumulate(error_bounds))
    finite_variance = variance_is_finite(sampled, reliability)
    given = frozen(np.pad(units.feedback(feedbacks @ sampled.ahead), [(0, periods - steps), (0, 0), (0, 0)]))
    return FiniteHorizon(given, periods * period, lower, upper, filtering, floor, finite_variance)


def _count_steps(duration: float, period: float, numbers_per_step: int) -> int:
    most = min(_MAX_STEPS, _MAX_NUMBERS // numbers_per_step)
    # In floating point 0.07 / 0.01 is just above 7, which must not become 8.
    periods = duration / period * (1 - 1e-12)
    if not 0 < periods <= most:
        raise InputError(
            f"duration: must be positive and at most {most:,} periods, {most * period:g} s, "
            f"but is {duration:g} s"
        )
    return math.ceil(periods)


def _step_back(over: Hold, cost_to_go: Array) -> tuple[Array, Array, Array]:
    """Return the feedback, the weight on an error in the state, and the cost to go one hold earlier."""
    states, response = len(cost_to_go), over.response
    joint = over.weight + response.T @ cost_to_go @ response
    curvature, slope = joint[states:, states:], joint[states:, :states]
    try:
        feedback = np.linalg.solve(curvature, slope)
    except np.linalg.LinAlgError:  # An input can come too late to matter.
        feedback = np.linalg.lstsq(curvature, slope)[0]
    penalty = slope.T @ feedback
    return feedback, penalty, symmetric(joint[:states, :states] - penalty)


@np.errstate(all="ignore")
def _error_bounds(filtering: Filtering) -> tuple[Array, Array]:
    """Bound the sum of tr(penalty · E[P]) by the two modified Riccati recursions.

    Also returns the upper one's filter gains, by step and output.
    """
    arrives, transition = filtering.reliability, filtering.transition
    priors, totals = np.array([filtering.initial] * 2), np.zeros(2)
    gains = np.zeros((len(filtering.penalties), *filtering.C.shape))
    for step, penalty in enumerate(filtering.penalties):
        corrected = priors[1]
        for output, (row, variance) in enumerate(zip(filtering.C, filtering.variances, strict=True)):
            seen = corrected @ row
            if (spread := row @ seen + variance) > 0:
                gains[step, output] = gain = seen / spread
                corrected = corrected - seen[:, None] * gain
        priors = (1 - arrives) * priors
        priors[1] += arrives * corrected
        totals += inner(penalty, priors)
        priors = symmetric(transition @ priors @ transition.T) + filtering.noise
    return np.where(np.isfinite(totals), totals, np.inf), gains


@np.errstate(all="ignore")
def _paid(
    sampled: SampledLoop, filtering: Filtering, feedbacks: Array, gains: Array, terminal: Array
) -> Array:
    """Return both bounds again, as all that the closed loop pays under the computed gains.

    The covariances of the estimate, at each actuation, and of its error, at each sample, are carried
    forward. Neither the cost to go nor the penalties are used.
    """
    (whole, _, last), first = sampled.holds, sampled.over_lead[0]
    arrives, states = filtering.reliability, len(terminal)
    identity, errors = np.eye(states), np.array([filtering.initial] * 2)
    paid = inner(first.weight[:states, :states], errors) + first.noise_cost
    estimates = np.zeros_like(errors)
    for step, over in enumerate([whole] * (len(gains) - 1) + [last]):
        # For the lower bound, a sample moves the whole error into the estimate.
        moved, left = np.zeros((2, *errors.shape))
        moved[0], left[1] = errors
        for row, variance, gain in zip(filtering.C, filtering.variances, gains[step], strict=True):
            kept, square = identity - gain[:, None] * row, gain[:, None] * gain
            moved[1] += (row @ left[1] @ row + variance) * square
            left[1] = kept @ left[1] @ kept.T + variance * square
        errors = (1 - arrives) * errors + arrives * left
        estimates += arrives * first.transition @ moved @ first.transition.T
        unknown = first.transition @ errors @ first.transition.T + first.noise
        held = np.concatenate([identity, -feedbacks[step]])
        paid += inner(held.T @ over.weight @ held, estimates) + over.noise_cost
        paid += inner(over.weight[:states, :states], unknown)
        closed = over.response @ held
        estimates = closed @ estimates @ closed.T
        errors = whole.transition @ errors @ whole.transition.T + whole.noise
    return paid + inner(terminal, estimates + congruent(last.transition, unknown) + last.noise)
