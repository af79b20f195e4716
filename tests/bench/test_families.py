"""The seeded networks, and the problems on them."""

import math

import numpy as np
import pytest

import cmdp_lp
from cmdp_lp import bench
from cmdp_lp.forwarding.base.routes import fewest_hops

FAMILIES = ["line", "layered", "grid", "mesh"]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("nodes", [3, 4, 7, 50])
def test_a_seed_gives_one_network_with_a_route(family, nodes):
    first, again, other = (getattr(bench, family)(nodes, rng=seed) for seed in (1, 1, 2))
    assert first.nodes == tuple(range(nodes))
    assert first.links == again.links != other.links
    assert fewest_hops(first, 0, nodes - 1) >= 1


def test_the_shapes_are_as_named():
    shapes = [(bench.line(6), 10, 5), (bench.layered(11, width=3), 24, 4), (bench.grid(16), 48, 6)]
    for network, links, hops in shapes:
        assert (len(network.src), fewest_hops(network, 0, network.nodes[-1])) == (links, hops)


def test_a_large_mesh_has_the_links_that_were_asked_for():
    network = bench.mesh(10_000, degree=10, rng=np.random.default_rng(0))
    assert len(network.src) == 100_000
    assert math.sqrt(10_000) / 2 < fewest_hops(network, 0, 9_999) < 250


@pytest.mark.parametrize("family", FAMILIES)
def test_each_kind_of_constraint_binds(family):
    made = bench.cases(family, [20], constraints=["none", "budget", "relay"], seed=3)
    assert [case.group for case in made] == [f"{family} {kind}" for kind in ("none", "budget", "relay")]
    free, budgeted, relayed = (case.problem.solve().reliability for case in made)
    assert 1 > free > budgeted + 1e-6 > relayed + 2e-6 > 0.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bench.cases("mash", [10]), "did you mean 'mesh'"),
        (lambda: bench.cases("mesh", [10], constraints=["relays"]), "did you mean 'relay'"),
        (lambda: bench.cases("mesh", [10], seed=-1), "seed"),
        (lambda: bench.line(2), "nodes"),
        (lambda: bench.grid(10**9), "nodes"),
        (lambda: bench.mesh(10**6, degree=100), "limit"),
        (lambda: bench.layered(10, width=0), "width"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(cmdp_lp.InputError, match=message):
        call()
