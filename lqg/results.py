"""The values that computations return."""

from dataclasses import dataclass
from typing import Literal, get_args

from lqg.numerics.matrices import Array

Criterion = Literal["per-second", "per-sample"]
CRITERIA = get_args(Criterion)


@dataclass(frozen=True)
class Bounds:
    """A lower and an upper bound on the least expected cost. One that is not finite is `inf`."""

    lower: float
    upper: float


@dataclass(frozen=True)
class Bracket(Bounds):
    """Bounds that were refined. `converged` says whether they are as close as was asked for."""

    converged: bool


@dataclass(frozen=True)
class Estimate:
    """A sample mean with its confidence interval.

    `trusted` is False where the samples' variance is infinite. The interval is then too narrow more
    often than its confidence says, and the mean is usually too low.
    """

    mean: float
    lower: float
    upper: float
    trusted: bool = True


@dataclass(frozen=True, eq=False)
class Sweep:
    """What `Loop` gives under the same names, as arrays with one entry for each design."""

    lower: Array
    upper: Array
    critical_reliability: Array
    necessary_reliability: Array


@dataclass(frozen=True, eq=False)
class Slopes(Sweep):
    """A sweep with the slopes of each upper bound in the probabilities of arrival, shaped as those were.

    `weights` hold the filter's covariance fixed, which makes the cost linear. `gradient` includes the
    effect through the covariance. An arrival saves cost, so neither is positive. Both are NaN where the
    upper bound is infinite.
    """

    weights: tuple[Array, ...]
    gradient: tuple[Array, ...]


@dataclass(frozen=True, eq=False)
class Response:
    """A run without noise. `output` and `input` have a row for each `time`, in seconds from the step.

    `input` is the controller's, as it acts on the plant from that time until the next. `lost` has the
    times at which the samples that never arrived were taken.
    """

    time: Array
    output: Array
    input: Array
    lost: Array


@dataclass(frozen=True, eq=False)
class SlotModel:
    """One slot of a loop that acts on arrival: next x = transition · x + drive · u + v, and u = −gain · x.

    `noise` is the covariance of v. With dead time, x is the state predicted for when u starts to act.
    """

    transition: Array
    drive: Array
    noise: Array
    gain: Array
