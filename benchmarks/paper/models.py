"""The paper's plants and cost, and the networks that stand in for its own."""

import math
from typing import Any

import numpy as np

import cmdp_lp
import lqg

HOPS = 6
SLOT = 0.01
PERIODS = tuple(slots / 100 for slots in range(HOPS, 51))
COST = lqg.Cost(np.diag([2.0, 1.0]), [[1.0]])

# Each network is a line of equal links, named here by their delivery probability. These two are
# fitted, so that 65% of packets arrive within 90 ms on one and 82% within 250 ms on the other.
GOOD, POOR = 0.6665, 0.3047
#: The paper's text gives no figure for its middle scenario.
MIDDLE = (GOOD + POOR) / 2
#: The middle of the range of link losses, 0.75 to 0.9, in the caption of the paper's table.
LOSSY = 1 - (0.75 + 0.9) / 2
NAMES = {GOOD: "good", MIDDLE: "middle", POOR: "poor", LOSSY: "lossy"}


def second_order(*, damping: float, frequency: float) -> lqg.Plant:
    """Return the paper's plant. A negative damping stands for its α = −1."""
    return lqg.Plant(
        [[0.0, 1.0], [-(frequency**2), -2 * damping * frequency]],
        [[0.0], [frequency**2]],
        [[1, 0]],
        process_noise=0.5 * np.eye(2),
        measurement_noise=[[1e-4]],
    )


UNSTABLE = second_order(damping=-1, frequency=1)
RESONANT = second_order(damping=0.02, frequency=5 * math.pi)


def natural_frequency(damping: float) -> float:
    """Return the ω₀ at which the plant rings once in two seconds, whatever its damping."""
    return math.pi / math.sqrt(1 - damping**2)


def rule_of_thumb(damping: float) -> tuple[float, float]:
    """Return the periods that put ten and four samples in the plant's rise time."""
    angle = math.acos(damping)
    rise_time = math.exp(angle / math.tan(angle)) / natural_frequency(damping)
    return rise_time / 10, rise_time / 4


def study(plant: lqg.Plant, delivery: float, **changes: Any) -> cmdp_lp.Study:
    """Return a study of the plant over a line, with the paper's conventions unless they are changed."""
    settings: dict[str, Any] = {
        "periods": PERIODS,
        "lag": "period",
        "criterion": "per-sample",
        "rank_by": "upper-bound",
        **changes,
    }
    line = cmdp_lp.Network.from_links((node, node + 1, delivery) for node in range(HOPS))
    return cmdp_lp.Study(network=line, source=0, sink=HOPS, slot=SLOT, plant=plant, cost=COST, **settings)
