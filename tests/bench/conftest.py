"""A small network, and problems on it that between them use every constraint and objective."""

import pytest

import cmdp_lp

LINKS = [
    (0, 1, 0.9),
    (0, 1, 0.99, 2.0),
    (0, 2, 0.6),
    (1, 2, 0.8),
    (1, 3, 0.5),
    (2, 1, 0.7),
    (2, 3, 0.65),
    (0, 3, 0.1),
    (3, 0, 1.0),
]
CELLS = {(0, 1): [0], (0, 2): [1], (1, 3): [1, 2], (2, 3): [0, 2]}
TERMS = {
    "free": {},
    "budget": {"budget": 2.5},
    "relay": {"budget": 3.0, "constraints": [cmdp_lp.RelayBudget(0.7, receive=0.2)]},
    "slotframe": {"budget": 2.5, "constraints": [cmdp_lp.Slotframe(3, CELLS)]},
    "forbid": {"constraints": [cmdp_lp.Forbid(nodes=[2])]},
    "at least": {"budget": 2.5, "constraints": [cmdp_lp.LinkUse(0, 3, at_least=1.0)]},
    "deliver by": {"constraints": [cmdp_lp.DeliverBy(1, 0.05)]},
    "latency": {"constraints": [cmdp_lp.MeanLatency(2.3)]},
    "both signs": {
        "constraints": [cmdp_lp.Linear("even", [cmdp_lp.Term(1, 2), cmdp_lp.Term(-0.1, 1)], at_most=-0.15)]
    },
    "least energy": {"objective": cmdp_lp.LeastEnergy(0.8)},
    "longest life": {"objective": cmdp_lp.LongestLife(0.8)},
}


@pytest.fixture(scope="session")
def make():
    """Return the problem of this name, or one with these terms."""
    network = cmdp_lp.Network.from_links(LINKS)

    def make(name="free", **terms):
        return cmdp_lp.ForwardingProblem(network, source=0, sink=3, deadline=5, **TERMS[name] | terms)

    return make


@pytest.fixture(params=TERMS)
def problem(request, make):
    return make(request.param)


@pytest.fixture
def command(capsys):
    """Run `cmdp-lp` in this process, and return its exit status, output and error output."""
    from cmdp_lp.cli.app import app

    def command(*arguments):
        with pytest.raises(SystemExit) as stop:
            app([str(argument) for argument in arguments], prog_name="cmdp-lp")
        return stop.value.code, *capsys.readouterr()

    return command


@pytest.fixture
def links_file(tmp_path):
    path = tmp_path / "links.csv"
    path.write_text("src,dst,pdr\na,b,0.9\nb,z,0.6\na,c,0.5\nc,z,0.8\n")
    return path
