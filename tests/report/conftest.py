"""Designs that the tests share, each computed once."""

from dataclasses import replace

import pytest
from matplotlib.figure import Figure

import cmdp_lp
from cmdp_lp import examples

ODD_NAMES = {
    "cart": "<script>alert(1)</script>",
    "bench": "_under",
    "shelf": "$x^2$",
    "door": "00-12-4b-00-14-b5-d9-06-" * 5 + "ff",
    "window": '"><img src=x>\x1b\u202e$\\nope$',
    "controller": "控制器",
}


def example(name, **changes):
    return replace(cmdp_lp.read_study(examples.path(name)), **changes)


@pytest.fixture(scope="session")
def design_of():
    """Design a shipped example with some of its inputs changed."""
    return lambda name, **changes: cmdp_lp.design(example(name, **changes), run_lp=False)


@pytest.fixture(scope="session")
def line():
    """Six equal hops, from periods that are unstable to ones that are too long."""
    return cmdp_lp.design(example("six-hop", periods=[0.06, 0.12, 0.2, 0.3, 0.44, 0.45, 0.5]))


@pytest.fixture(scope="session")
def pendulum(design_of):
    return design_of("pendulum", periods=[0.05, 0.07, 0.1])


@pytest.fixture(scope="session")
def reactor(design_of):
    """Battery constraints and power levels."""
    return design_of("reactor", periods=[0.06, 0.08], lag=0.05)


@pytest.fixture(scope="session")
def hopeless(design_of):
    return design_of("six-hop", periods=[0.1, 0.2], energy_per_second=3)


@pytest.fixture(scope="session")
def odd_names(design_of):
    links = [(ODD_NAMES[src], ODD_NAMES[dst], pdr) for src, dst, pdr, _ in example("pendulum").network.links]
    return design_of(
        "pendulum",
        network=cmdp_lp.Network.from_links(links),
        source=ODD_NAMES["cart"],
        sink=ODD_NAMES["controller"],
        periods=[0.06, 0.08],
        lag=0.06,
        energy_per_second=60,
    )


@pytest.fixture
def ax():
    return Figure(figsize=(9, 4)).add_subplot()
