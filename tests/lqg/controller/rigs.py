"""Controllers of every kind, derived from the textbook formulas, and a plant to run them against."""

from functools import cache
from types import SimpleNamespace

import numpy as np
from scipy.linalg import expm, solve_discrete_are

import lqg

PERIOD = 0.2
KINDS = {
    "plain": {},
    "constant": {"constant": "gain"},
    "dead time": {"delay": 2.4, "direct": True, "track": True},
    "constant tracking": {"constant": "gain", "delay": 1.5, "track": True},
    "on arrival": {"slots": 4, "delay": 0, "direct": True},
    "one slot": {"slots": 1, "delay": 0, "constant": "with covariance"},
    "everything": {"slots": 5, "delay": 2.5, "direct": True, "track": True},
}


@cache
def rig(slots=None, delay=0.4, direct=False, constant=None, track=False, span=1.0):
    """An unstable plant with two inputs and two outputs. Inputs act `delay` ticks late."""
    rng, tick, history = np.random.default_rng(3), PERIOD / (slots or 1), int(np.ceil(delay))
    A, (B, C) = np.array([[0.3, 1, 0], [-1, 0, 0.5], [0, 0.2, -1]]), rng.normal(size=(2, 3, 2))
    C, D = C.T, 0.3 * rng.normal(size=(2, 2)) * direct

    def held(time):
        return expm(np.block([[A, B], [np.zeros((2, 5))]]) * time)[:3]

    # Block j of `drives` and of `sees` acts on u(k − j).
    share = delay - history + 1
    transition, late = held(tick)[:, :3], held((1 - share) * tick)
    drives, sees = np.zeros((3, 2 * history + 2)), np.zeros((2, 2 * history + 2))
    drives[:, -2:], sees[:, -2:] = late[:, :3] @ held(share * tick)[:, 3:], D
    if history:
        drives[:, -4:-2] = late[:, 3:]
    size = 3 + 2 * history
    free = np.vstack([np.hstack([transition, drives[:, 2:]]), np.eye(size, k=-2)[3:] * (np.arange(size) > 2)])
    forced = np.vstack([drives[:, :2], np.eye(2 * history, 2)])
    S = solve_discrete_are(free, forced, np.diag(np.arange(size) < 3) * 1.0, np.eye(2))
    gain = np.linalg.solve(np.eye(2) + forced.T @ S @ forced, forced.T @ S @ free)

    V, W = tick * np.diag([0.01, 0.02, 0.005]), 1e-3 * np.array([[1, 0.6], [0.6, 2]])
    powers = [np.linalg.matrix_power(transition, k) for k in range((slots or 1) + 1)]
    P = solve_discrete_are(powers[-1].T, C.T, sum(each @ V @ each.T for each in powers[:-1]), W)
    x, u, y = span ** np.array([1, -1, 0.3]), span ** np.array([-1, 0.5]), span ** np.array([-1, 1])
    past = np.tile(u, history)
    parts = {
        "transition": (transition, x, x),
        "drive": (drives[:, :2], x, u),
        "C": (C, y, x),
        "gain": (gain, u, np.concatenate([x, past])),
    }
    if history:
        parts["previous_drive"] = (drives[:, 2:], x, past)
    if direct:
        parts |= {"previous_feedthrough": (sees[:, 2:], y, past)} if history else {"feedthrough": (D, y, u)}
    if constant:
        parts["filter_gain"] = (P @ C.T @ np.linalg.inv(C @ P @ C.T + W), x, y)
    else:
        parts |= {"process_noise": (V, x, 1 / x), "measurement_noise": (W, y, 1 / y)}
        parts["initial_covariance"] = (P, x, 1 / x)
    if constant == "with covariance":
        parts["innovation_covariance"] = (C @ P @ C.T + W, y, 1 / y)
    matrices = {name: rows[:, None] * part / columns for name, (part, rows, columns) in parts.items()}
    controller = lqg.Controller(period=PERIOD, lag=PERIOD if slots else delay * tick, slots=slots, **matrices)
    if track:
        controller = controller.tracking(reliability=0.6)
    names = {"transition": transition, "drives": drives, "sees": sees, "C": C, "gain": gain}
    return SimpleNamespace(controller=controller, slots=slots, V=V, W=W, P=P, x=x, u=u, y=y, **names)


def run(rig, controller, ticks, *, noise=1.0, load=(0, 0, 0), setpoint=None, held=(0, 1), limit=None):
    """Close the loop, with lost, partial and late samples. All that is returned is in the plain units."""
    rng, slots = np.random.default_rng(7).spawn(5), rig.slots or 1
    pushes = noise * rng[0].normal(size=(ticks, 3)) @ np.sqrt(rig.V) + np.divide(load, slots)
    errors = noise * rng[1].normal(size=(ticks, 2)) @ np.linalg.cholesky(rig.W).T
    errors[rng[2].random((ticks, 2)) < 0.1] = np.nan
    delays = np.where(rng[3].random(ticks) < 0.8, rng[4].integers(1, slots + 1, ticks) * bool(rig.slots), -1)
    x, inputs = np.array([0.5, -0.2, 0.1]), np.zeros(rig.drives.shape[1])
    controller.reset(0.9 * x * rig.x, stamp=2**32 - 5)
    states, applied, outputs, samples = [], [], [], {}
    for tick in range(ticks):
        if setpoint is not None and tick == 10:
            controller.setpoint = setpoint * rig.y[list(held)]
        period = (tick - bool(rig.slots)) // slots
        told = inputs[:2] * rig.u if limit else None
        inputs = np.concatenate([[0, 0], inputs[:-2]])
        sample = None
        if period >= 0 and tick == period * slots + delays[period]:
            seen = outputs[period * slots] if rig.slots else rig.C @ x + rig.sees @ inputs
            samples[period * slots] = (tick, seen + errors[period])
            sample = (seen + errors[period]) * rig.y
        inputs[:2] = controller.step(sample, stamp=2**32 - 5 + period, applied=told) / rig.u
        if limit:
            inputs[:2] = inputs[:2].clip(-limit, limit)
        states.append(x)
        applied.append(inputs)
        outputs.append(rig.C @ x + rig.sees @ inputs)
        x = rig.transition @ x + rig.drives @ inputs + pushes[tick]
    x, inputs = np.array(states), np.array(applied)
    cost = (x**2).sum() + (inputs[:, :2] ** 2).sum()
    return SimpleNamespace(
        x=x, u=inputs[:, :2], inputs=inputs, y=np.array(outputs), samples=samples, cost=cost
    )
