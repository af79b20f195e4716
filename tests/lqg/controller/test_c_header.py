import ctypes
import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest

import cmdp_lp
import lqg
from lqg.rig import Rig
from lqg.steady.sampled import SampledLoop
from tests.lqg.controller.rigs import KINDS, rig, run

FLAGS = [
    "-std=c99",
    "-Wall",
    "-Wextra",
    "-pedantic",
    "-Werror",
    "-Wconversion",
    "-Wdouble-promotion",
    "-Wshadow",
]
OK, NOT_FINITE, REPEATED, STALE, EARLY = range(5)
SHIM = """
#include "loop.h"
#ifdef LOOP_SLOTS
#define STAMP , stamp
#else
#define STAMP
#endif
typedef const loop_real *in;
static loop_state state;
void start(in x, unsigned long stamp) { (void)stamp; loop_reset(&state, x, 0 STAMP); }
int tick(in y, unsigned long stamp, in applied, loop_real *u)
{
    (void)stamp;
    return (int)loop_step(&state, y STAMP, applied, u);
}
double estimate(int i) { return (double)loop_estimate(&state, i); }
#ifdef LOOP_SETPOINTS
int aim(in setpoint) { return (int)loop_set_setpoint(&state, setpoint); }
#endif
"""


def build(folder, source, *flags):
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    (folder / "main.c").write_text(source)
    subprocess.run(["cc", *FLAGS, "main.c", *flags, "-lm"], cwd=folder, check=True)


class Compiled:
    """The header, behind the interface of `lqg.Controller`."""

    def __init__(self, controller, folder, real=np.float64):
        controller.save(folder / "loop.h")
        name = f"{real.__name__}.so"
        build(folder, SHIM, "-shared", "-fPIC", "-o", name, *["-DLOOP_FLOAT"] * (real is np.float32))
        self.code, self.real = ctypes.CDLL(folder / name), real
        self.code.estimate.restype = ctypes.c_double
        self.u = np.zeros(len(controller.to_dict()["gain"]), real)
        self.into_u = self.u.ctypes.data_as(ctypes.c_void_p)

    def packed(self, values):
        return None if values is None else np.asarray(values, self.real).tobytes()

    def reset(self, estimate=None, stamp=0):
        self.code.start(self.packed(estimate), ctypes.c_ulong(stamp % 2**32))

    def status(self, y, stamp=0, applied=None):
        return self.code.tick(
            self.packed(y), ctypes.c_ulong(stamp % 2**32), self.packed(applied), self.into_u
        )

    def step(self, y, stamp=0, applied=None):
        assert self.status(y, stamp, applied) == OK
        return self.u.astype(float)

    setpoint = property(fset=lambda self, value: self.code.aim(self.packed(value)))


@pytest.mark.parametrize("kind", KINDS)
def test_double_matches_python_and_float_costs_the_same(kind, tmp_path):
    made = rig(**KINDS[kind], span=1e12)
    options = (
        {"setpoint": [0.5, -0.3], "load": (0.01, 0, 0.01), "limit": 1.0} if "track" in KINDS[kind] else {}
    )
    compiled = Compiled(made.controller, tmp_path)
    python, double, single = (
        run(made, each, 10_000, **options)
        for each in (made.controller, compiled, Compiled(made.controller, tmp_path, np.float32))
    )
    assert 0.05 < np.abs(python.u).max() < 10
    assert not options or (np.abs(python.u) == 1).any()
    np.testing.assert_allclose(double.u, python.u, rtol=0, atol=1e-9)
    estimate = [*made.controller.estimate, *made.controller.load_estimate]
    np.testing.assert_allclose([compiled.code.estimate(i) for i in range(len(estimate))], estimate, rtol=1e-7)
    assert single.cost == pytest.approx(python.cost, rel=0.01)
    np.testing.assert_allclose(single.u, python.u, rtol=0, atol=1e-3)


@pytest.mark.parametrize(("dt", "slot"), [(None, None), (None, 0.05), (0.1, None), (0.1, 0.05)])
def test_a_transfer_function_with_dead_time_is_held_at_its_setpoint(dt, slot, tmp_path):
    timing = {"dt": dt, "delay": 0.3 if dt else 0.37}
    plant = lqg.Plant.from_transfer_function(
        [0.2, 1], [1, -1.02], input_noise=1, measurement_noise=1, **timing
    )
    problem = plant, lqg.Cost.on_outputs(plant, 10, 1)
    loop = (
        lqg.on_arrival(*problem, period=0.2, slot=slot) if slot else lqg.sample(*problem, period=0.2, lag=0.1)
    )
    python, arrived = loop.controller().tracking(), np.random.default_rng(0).random(400) < 0.8
    expected = lqg.step_response(loop, python, np.where(arrived, 0, -1) if slot else arrived, setpoint=2)

    compiled = Compiled(python, tmp_path)
    compiled.reset()
    compiled.setpoint = [2]
    wrapped = SimpleNamespace(slots=python.slots, step=lambda y, stamp: compiled.step(y, stamp or 0))
    sampled = SampledLoop.of(*problem, loop.period, loop.lag, slot)
    wired = Rig(sampled, wrapped, np.where(arrived, bool(slot), -1))
    for tick, wanted in enumerate(expected.input[1:]):
        wired.advance(tick, 0, 0)
        assert wired.held[-1] * sampled.units.input == pytest.approx(wanted, abs=1e-9)
    assert expected.output[-1] == pytest.approx(2)


def test_float_survives_an_outage_and_says_when_one_is_too_long(loop, tmp_path):
    python = loop.controller()
    single = Compiled(python, tmp_path, np.float32)
    single.reset()
    # The variance grows to 1e12 times the sensor's, where subtracting in float would leave nothing of it.
    for y in [None] * 32 + [[1], [2], [1], [3]] * 3:
        np.testing.assert_allclose(single.step(y), python.step(y), rtol=1e-3)
    statuses = [single.status(None) for _ in range(400)]
    assert statuses == sorted(statuses)
    assert (statuses[0], statuses[-1], single.status([1]), single.u[0]) == (OK, 2, 2, 0)
    single.reset()
    assert single.step([1]) == pytest.approx(loop.controller().step([1]), rel=1e-5)


def test_a_bad_value_is_reported_and_the_step_is_taken_without_it(tmp_path):
    python = rig(slots=2).controller
    compiled = Compiled(python, tmp_path)
    python.reset()
    compiled.reset()
    y = [1, 2]
    for sample, stamp, applied, status in [
        (y, 0, None, EARLY),
        (y, 0, None, OK),
        (y, 0, None, REPEATED),
        (y, 0, None, REPEATED),
        (y, 2, None, EARLY),
        (y, 1, None, STALE),
        ([np.inf, 1], 2, None, NOT_FINITE),
        (None, 0, [np.nan, 0], NOT_FINITE),
        (y, 3, None, OK),
    ]:
        assert compiled.status(sample, stamp, applied) == status
        np.testing.assert_allclose(compiled.u, python.step(None if status else y, stamp=stamp), atol=1e-12)


def test_two_controllers_share_a_file_and_link_with_another(tmp_path):
    first, second = (rig(**KINDS[kind]).controller for kind in ("plain", "constant"))
    first.save(tmp_path / "left-arm.h")
    second.save(tmp_path / "other.h", prefix="ctl_right")
    includes = '#define LEFT_ARM_FLOAT\n#include "left-arm.h"\n#include "other.h"\n#include "other.h"\n'
    (tmp_path / "unused.c").write_text(includes)
    main = """#include <stdio.h>
    int main(void) {
        left_arm_state a; ctl_right_state b;
        float ya[] = {1, 2}, ua[2]; double yb[] = {3, 4}, ub[2];
        left_arm_reset(&a, NULL, ya); ctl_right_reset(&b, NULL, NULL);
        left_arm_step(&a, ya, NULL, ua); ctl_right_step(&b, yb, NULL, ub);
        printf("%.9g %.9g", (double)ua[0], ub[0]);
    }"""
    build(tmp_path, includes + main, "unused.c", "-O2", "-o", "main")
    first.reset(applied=[1, 2])
    second.reset()
    found = [float(word) for word in subprocess.check_output(tmp_path / "main").split()]
    assert found == pytest.approx([first.step([1, 2])[0], second.step([3, 4])[0]], rel=1e-5)


@pytest.mark.parametrize(("name", "prefix"), [("2.h", None), ("a.h", "*/ x"), ("a.h", ""), ("a.json", "a")])
def test_a_bad_prefix_writes_nothing(loop, tmp_path, name, prefix):
    with pytest.raises(lqg.InputError, match=r"^prefix: "):
        loop.controller().save(tmp_path / name, prefix=prefix)
    assert not list(tmp_path.iterdir())


NETWORKED = """
#include <stdio.h>
#include <string.h>
#include "policy.h"
#include "controller.h"

static uint64_t seed = 1;
static uint32_t draw(void)
{
    seed = seed * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t)(seed >> 32);
}
static int32_t find(const char *name)
{
    int32_t node = 0;
    while (strcmp(cmdp_nodes[node].name, name))
        node++;
    return node;
}
int main(void)
{
    controller_state state;
    double x = 0, y = 0, u = 0, setpoint = 2;
    int arrived = 0, delivered = 0;
    controller_reset(&state, NULL, NULL, 0);
    controller_set_setpoint(&state, &setpoint);
    for (unsigned long period = 0; period < 20000; period++) {
        int32_t node = find("sensor");
        for (uint32_t slot = 0; slot < CONTROLLER_SLOTS; slot++) {
            if (controller_step(&state, arrived ? &y : NULL, period - (slot == 0), NULL, &u))
                return 1;
            if (slot == 0)
                y = x;
            const cmdp_choice *choice = cmdp_lookup(node, slot, draw());
            const int hops = choice && draw() < 0.6 * 4294967296.0;
            node = hops ? choice->next_hop : node;
            arrived = hops && node == find("actuator");
            delivered += arrived;
            x = 1.01 * x + 0.1 * (u + 0.7);
        }
    }
    printf("%.12g %.12g %g", x, controller_estimate(&state, CONTROLLER_STATES), delivered / 20000.0);
}
"""


def test_the_c_tables_and_the_c_controller_hold_a_setpoint_together(tmp_path):
    network = cmdp_lp.Network.from_links([("sensor", "relay", 0.6), ("relay", "actuator", 0.6)])
    problem = cmdp_lp.ForwardingProblem(network, source="sensor", sink="actuator", deadline=4)
    cmdp_lp.write_policy(problem.solve().policy, tmp_path / "policy.h")
    noises = {"process_noise": 0.01, "measurement_noise": 0.01, "initial_covariance": 0.1}
    controller = lqg.Controller(
        period=0.04, lag=0.04, slots=4, transition=1.01, drive=0.1, C=1, gain=2, **noises
    )
    controller.tracking().save(tmp_path / "controller.h")
    build(tmp_path, NETWORKED, "-o", "main")
    output, load, delivered = map(float, subprocess.check_output(tmp_path / "main").split())
    assert (output, load) == pytest.approx((2, 0.7), abs=1e-9)
    assert delivered == pytest.approx(1 - 0.4**4 - 4 * 0.6 * 0.4**3, abs=0.01)
