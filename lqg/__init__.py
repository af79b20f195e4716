"""LQG control of a linear plant whose samples arrive late, or not at all.

Describe the problem with `Plant` and `Cost`, then `sample` it at a period and a lag. The resulting `Loop`
has the optimal gain, the cost at any reliability, and a `Controller` to run.
"""

from lqg.controller import Controller
from lqg.errors import AccuracyWarning, InputError, NumericalError
from lqg.finite.horizon import FiniteHorizon
from lqg.loop import Loop, on_arrival, sample
from lqg.model.checks import MAX_ORDER
from lqg.model.plant import Cost, Plant
from lqg.results import Bounds, Bracket, Criterion, Estimate, Response, Slopes, SlotModel, Sweep
from lqg.simulation import simulate, step_response
from lqg.steady.sweeps import ArrivalSweep, sweep

__all__ = [
    "MAX_ORDER",
    "AccuracyWarning",
    "ArrivalSweep",
    "Bounds",
    "Bracket",
    "Controller",
    "Cost",
    "Criterion",
    "Estimate",
    "FiniteHorizon",
    "InputError",
    "Loop",
    "NumericalError",
    "Plant",
    "Response",
    "Slopes",
    "SlotModel",
    "Sweep",
    "on_arrival",
    "sample",
    "simulate",
    "step_response",
    "sweep",
]
