"""Replay, against the solver's own evaluation on a network built by hand for each window."""

import json
import pickle
from datetime import datetime, timedelta
from itertools import permutations

import numpy as np
import pytest
from typer.testing import CliRunner

import cmdp_lp
from cmdp_lp import (
    ForwardingProblem,
    InputError,
    InputWarning,
    Mixture,
    Network,
    Policy,
    read_network,
    replay,
)
from cmdp_lp.cli.app import app
from cmdp_lp.forwarding.analysis.evidence import prior_warning
from cmdp_lp.forwarding.checks import replay as module

CHANNELS, START = (11, 12, 13), datetime(2020, 1, 1)
ROUTE = {"source": "a", "sink": "d", "deadline": 5}
LINE = {"a": "b", "b": "d"}


@pytest.fixture
def trace(tmp_path):
    def write(rows):
        """Each row is (seconds, src, dst, channel, pdr), of 100 packets."""
        lines = [
            f"{START + timedelta(seconds=at)},{src},{dst},{on},{pdr},100" for at, src, dst, on, pdr in rows
        ]
        path = tmp_path / "trace.k7"
        path.write_text(
            "\n".join(['{"channels": [11, 12, 13]}', "datetime,src,dst,channel,pdr,tx_count", *lines, ""])
        )
        return path

    return write


def swept(sweeps):
    """Rows a second apart within a burst. A receiver that heard nothing has none."""
    return [
        (1000 * at + 100 * (on - 11) + 10 * "abcd".index(src) + "abcd".index(dst), src, dst, on, pdr)
        for at, sweep in enumerate(sweeps)
        for (src, dst, on), pdr in sweep.items()
        if pdr
    ]


def random_sweeps(seed):
    rng = np.random.default_rng(seed)
    cells = [(*pair, on) for pair in permutations("abcd", 2) for on in CHANNELS]
    lowest = {
        cell: 1 if cell[:2] in (("a", "c"), ("b", "c"), ("c", "d"), ("d", "c")) else -40 for cell in cells
    }
    return [{cell: max(int(rng.integers(lowest[cell], 101)), 0) / 100 for cell in cells} for _ in range(4)]


def by_hand(sweep, sequence, round_trip=False):
    def pdr(src, dst, on):
        return sweep[src, dst, on] * (sweep[dst, src, on] if round_trip else 1) or 1e-100

    links = [{"src": src, "dst": dst, "channel": on, "pdr": pdr(src, dst, on)} for src, dst, on in sweep]
    return Network.from_links(links, hopping=sequence)


@pytest.mark.parametrize("seed", range(6))
def test_each_window_is_exact(trace, seed, monkeypatch):
    monkeypatch.setattr(module, "_AT_ONCE", 1 if seed % 3 else 2**20)
    sweeps, sequence, round_trip = random_sweeps(seed), (12, 11, 13, 11), seed > 3
    network = read_network(trace(swept(sweeps)[:: (-1) ** seed]), hopping=sequence, round_trip=round_trip)
    best = ForwardingProblem(network, **ROUTE, budget=1.3).solve()
    for policy in (
        best.policy,
        Mixture([best.policy, Policy([("a", None, "c", 0.5), ("c", None, "d")])], [0.3, 0.7]),
    ):
        found = replay(network, policy, **ROUTE, phase=range(4))
        for window, sweep in zip(found.windows, sweeps, strict=True):
            verdict = ForwardingProblem(by_hand(sweep, sequence, round_trip), **ROUTE).verify(policy)
            assert window.by_phase == pytest.approx(verdict.by_phase, abs=1e-13)
            assert window[1:3] == pytest.approx((verdict.miss_probability, verdict.energy), abs=1e-13)
        assert found.miss_probability == pytest.approx(
            np.mean([one.miss_probability for one in found.windows])
        )


def line(first, second):
    return {("a", "b", on): pdr for on, pdr in zip(CHANNELS, first, strict=True)} | {
        ("b", "d", on): second for on in CHANNELS
    }


def test_one_channel_against_channels_at_random(trace):
    network = read_network(trace(swept([line((0.9, 0.1, 0.5), 1)] * 2)))
    assert replay(network, LINE, **ROUTE).miss_probability == pytest.approx(0.5**4)
    assert replay(network, LINE, **ROUTE, channel=11).miss_probability == pytest.approx(0.1**4)
    worst = module.worst_channel(network, LINE, **ROUTE)
    assert (worst.channel, worst.miss_probability) == (12, pytest.approx(0.9**4))
    assert worst.culprits == (("a", "b", 1),)


def test_a_sender_that_falls_silent_is_lost_but_a_cut_sweep_is_not(trace):
    whole, silent = line((1, 1, 1), 1), line((1, 1, 1), 0)
    found = replay(
        read_network(trace([*swept([whole, silent, whole]), (3001, "a", "b", 11, 1)])), LINE, **ROUTE
    )
    assert [one.miss_probability for one in found.windows] == [0, 1, 0, 0]
    assert found.carried_over > 0


def test_reports_are_replayed_by_the_hour(trace):
    path = trace([(0, "a", "d", "", 0.9), (60, "a", "d", "", 0.7), (3700, "a", "d", "", 0.5)])
    once = ROUTE | {"deadline": 1}
    found = replay(read_network(path), {"a": "d"}, **once)
    assert (found.window, [one.miss_probability for one in found.windows]) == (
        3600,
        pytest.approx([0.2, 0.5]),
    )
    assert len(replay(read_network(path), {"a": "d"}, **once, window=30).windows) == 3
    with pytest.warns(InputWarning, match="never heard"):
        assert replay(read_network(path), {"d": "a"}, source="d", sink="a", deadline=2).miss_probability == 1


def test_a_policy_for_one_phase_is_replayed_on_it_with_its_own_sequence(trace):
    path = trace(swept([line((0.9, 0.1, 0.5), 0.5)]))
    best = ForwardingProblem(read_network(path, hopping="13,11"), **ROUTE, phase=1).solve()
    with pytest.warns(InputWarning, match="only 1 of 2 phases"):
        found = replay(read_network(path), best.policy, **ROUTE)
    assert (found.phases, found.miss_probability) == ((1,), pytest.approx(best.miss_probability))
    with pytest.raises(InputError, match="one hopping sequence"):
        replay(read_network(path, hopping="11,13"), best.policy, **ROUTE)
    with pytest.raises(InputError, match="or one channel"):
        replay(read_network(path), best.policy, **ROUTE, phase=1, channel=11)


def test_a_link_with_no_later_report_keeps_its_earlier_delivery(trace):
    _, later = cmdp_lp.holdout(read_network(trace([(0, "a", "d", "", 0.5), (9000, "b", "d", "", 0.9)])))
    found = replay(later, {"a": "d"}, **ROUTE)
    assert (found.miss_probability, found.carried_over) == (0.5**5, 1)


def test_the_commands_hold_out_and_replay(trace, tmp_path):
    path = trace(swept([line((0.5,) * 3, 1)] * 2 + [line((0.2,) * 3, 1)] * 2))
    route = ["--source", "a", "--sink", "d", "--deadline", "3", "--hopping", "11,12"]

    def run(*arguments):
        arguments = [*map(str, arguments), *route]
        assert "phases" in CliRunner().invoke(app, arguments, catch_exceptions=False).stdout
        return json.loads(CliRunner().invoke(app, [*arguments, "--json"]).stdout)

    held = run("forward", path, "--holdout", "50%", "--no-check", "--save-policy", tmp_path / "policy.csv")
    assert (held["by_phase"], held["replay"]["miss_probability"]) == ([0.25, 0.25], pytest.approx(0.64))
    windows = run("replay", path, tmp_path / "policy.csv")["windows"]
    assert [one["miss_probability"] for one in windows] == pytest.approx([0.25, 0.25, 0.64, 0.64])
    assert windows[1]["start"] == "2020-01-01T00:16:41"
    assert run("verify", path, tmp_path / "policy.csv")["by_phase"] == pytest.approx([0.65**2] * 2)


def test_what_needs_a_trace_says_so(trace):
    network = read_network(trace(swept([line((1, 1, 1), 1)])))
    with pytest.raises(InputError, match="one part empty"):
        cmdp_lp.holdout(network)
    with pytest.raises(InputError, match="read from a K7 trace"):
        replay(pickle.loads(pickle.dumps(network)), LINE, **ROUTE)


def test_the_warning_gives_the_figure_under_the_prior(tmp_path):
    def warning(received, **options):
        (tmp_path / "links.csv").write_text(f"src,dst,sent,received\na,d,100,{received}\n")
        network = read_network(tmp_path / "links.csv", **options)
        return prior_warning(ForwardingProblem(network, source="a", sink="d", deadline=2).solve())

    assert f"is {(0.5 / 101) ** 2:.6g}, not 0" in warning(100)
    assert warning(99) is warning(100, prior="jeffreys") is None


def test_grenoble_holds_only_if_retries_hop(shared):
    earlier, later = cmdp_lp.holdout(read_network(shared / "data" / "grenoble.k7.gz"))
    route = {"source": 21, "sink": 36, "deadline": 16}
    best = ForwardingProblem(earlier, **route).solve()
    fixed = [replay(later, best.policy, **route, channel=on).miss_probability for on in range(11, 27)]
    assert (best.miss_probability, np.mean(fixed)) == (
        pytest.approx(1.9e-5, abs=5e-7),
        pytest.approx(0.215, abs=5e-4),
    )
