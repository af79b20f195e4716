"""Other programs read the exported models, and find our optimum."""

import re
from dataclasses import replace
from pathlib import Path

import highspy
import numpy as np
import pytest

import cmdp_lp
from cmdp_lp.bench.textbook import textbook_lp
from tests.oracles import with_channels

SAVED = Path(__file__).parent / "saved"
STORM_PRECISION = 1e-4
HOSTILE = ["a b\nENDATA", 'x"; endmodule //\r*/', "=Zoë\x1b[2J\u2028\udc80", "RHS" * 500]


def solve_mps(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs


def solve_prism(path, asked="Pmax=?"):
    stormpy = pytest.importorskip("stormpy", reason="needs Storm: install the extra [storm]")
    program = stormpy.parse_prism_program(str(path))
    properties = stormpy.parse_properties(
        path.read_text().splitlines()[0].removeprefix("// Query: ").replace("Pmax=?", asked), program
    )
    model = stormpy.build_model(program, properties)
    result = stormpy.model_checking(model, properties[0], only_initial_states=True)
    if hasattr(result, "forall_true"):
        return result.forall_true()
    return (result.get_value if hasattr(result, "get_value") else result.at)(model.initial_states[0])


def test_highs_finds_our_optimum_in_the_mps(problem, tmp_path):
    cmdp_lp.write_mps(problem, tmp_path / "model.mps")
    found = solve_mps(tmp_path / "model.mps").getObjectiveValue()
    assert found == pytest.approx(problem.solve().objective, abs=1e-7)


@pytest.mark.parametrize("unit", [1e-13, 1e-9, 1e-6, 2e-3, 1e6, 1e16])
@pytest.mark.parametrize("objective", [None, cmdp_lp.LeastEnergy(0.6), cmdp_lp.LongestLife(0.6)])
def test_the_mps_holds_in_any_unit_of_energy(make, tmp_path, recwarn, unit, objective):
    plain = make(budget=2.5, objective=objective, constraints=[cmdp_lp.RelayBudget(0.9)])
    links = [link._replace(energy=link.energy * unit) for link in plain.network.links]
    terms = {"budget": 2.5 * unit, "constraints": [cmdp_lp.RelayBudget(0.9 * unit)]}
    path = tmp_path / "model.mps"
    cmdp_lp.write_mps(replace(plain, network=cmdp_lp.Network.from_links(links), **terms), path)
    stated = re.search(r"objective is in units of (\S+)", path.read_text())
    assert bool(stated) == any("multiply their optimum" in str(one.message) for one in recwarn)
    found = solve_mps(path).getObjectiveValue() * (float(stated[1]) if stated else 1)
    assert found / (unit if objective else 1) == pytest.approx(plain.solve().objective, rel=1e-7)


def test_storm_finds_our_optimum_in_the_prism_model(problem, make, tmp_path):
    path = tmp_path / "model.prism"
    if isinstance(problem.objective, cmdp_lp.LongestLife):
        with pytest.raises(cmdp_lp.InputError, match=r"LongestLife.*MPS"):
            cmdp_lp.write_prism(problem, path)
        assert not path.exists()
        return
    query, best = cmdp_lp.write_prism(problem, path), problem.solve()
    assert path.read_text().startswith(f"// Query: {query}\n")
    assert not re.search(r": -", path.read_text())
    expected = best.reliability if problem.objective is None else best.objective
    assert solve_prism(path) == pytest.approx(expected, abs=STORM_PRECISION)
    if problem.budget or problem.constraints:
        # Otherwise a model without the constraint would pass too.
        assert make().solve().reliability - expected > 10 * STORM_PRECISION


@pytest.mark.parametrize("phase", [None, 2])
def test_the_exports_hop(make, tmp_path, phase):
    plain = make(budget=2.5, constraints=[cmdp_lp.MeanLatency(3.2)])
    network = with_channels(plain.network, np.random.default_rng(1), (12, 11, 12, 26))
    problem = replace(plain, network=network, phase=phase)
    best = problem.solve()
    cmdp_lp.write_mps(problem, tmp_path / "model.mps")
    assert solve_mps(tmp_path / "model.mps").getObjectiveValue() == pytest.approx(best.objective, abs=1e-7)
    assert textbook_lp(problem)[0].solve("HIGHS") == pytest.approx(best.reliability, abs=1e-7)
    cmdp_lp.write_prism(problem, tmp_path / "model.prism")
    # Storm's number for three objectives can fall far short of what it confirms, when asked, to be possible.
    for step, possible in ((-STORM_PRECISION, True), (STORM_PRECISION, False)):
        assert solve_prism(tmp_path / "model.prism", f"P>={best.reliability + step}") == possible


def test_mps_variables_are_named_by_link_and_slot(make, tmp_path):
    problem = make("budget")
    cmdp_lp.write_mps(problem, tmp_path / "model.mps")
    highs, rules, held = solve_mps(tmp_path / "model.mps"), [], {}
    for name, mass in zip(highs.getLp().col_names_, highs.getSolution().col_value, strict=True):
        kind, number, slot = re.fullmatch(r"(send|hold)(\d+)_t(\d+)", name).groups()
        link = problem.network.links[int(number)] if kind == "send" else None
        state = (link.src if link else problem.network.nodes[int(number)], int(slot))
        held[state] = held.get(state, 0) + mass
        if link and mass > 0:
            rules.append((state, link, mass))
    policy = [(*state, link.dst, mass / held[state], link.energy) for state, link, mass in rules]
    assert problem.verify(policy).optimal


@pytest.mark.parametrize("suffix", ["mps", "prism"])
def test_hostile_names_stay_in_comments(suffix, tmp_path):
    a, b, c, z = HOSTILE
    network = cmdp_lp.Network.from_links([(a, b, 0.9), (b, z, 0.6), (a, c, 0.5), (c, z, 0.8)])
    limits = [cmdp_lp.RelayBudget(0.6), cmdp_lp.Linear("x\nENDATA", [cmdp_lp.Term(1, a)], at_most=1.2)]
    problem = cmdp_lp.ForwardingProblem(network, source=a, sink=z, deadline=4, constraints=limits)
    path, best = tmp_path / f"model.{suffix}", problem.solve()
    getattr(cmdp_lp, f"write_{suffix}")(problem, path)
    lines = path.read_text(encoding="ascii").splitlines()
    assert all(line.isprintable() and len(line) < 255 for line in lines)
    assert any(r"=Zo\u00eb\u001b" in line for line in lines)
    if suffix == "mps":
        assert solve_mps(path).getObjectiveValue() == pytest.approx(best.miss_probability, abs=1e-7)
    else:
        assert solve_prism(path) == pytest.approx(best.reliability, abs=STORM_PRECISION)


def test_the_kept_mps_file_still_solves(make):
    found = solve_mps(SAVED / "slotframe.mps").getObjectiveValue()
    assert found == pytest.approx(make("slotframe").solve().miss_probability, abs=1e-7)


def test_the_kept_prism_file_still_solves(make):
    found = solve_prism(SAVED / "slotframe.prism")
    assert found == pytest.approx(make("slotframe").solve().reliability, abs=STORM_PRECISION)


@pytest.mark.parametrize("write", ["write_mps", "write_prism"])
def test_bad_input_is_refused(write, make, tmp_path):
    with pytest.raises(cmdp_lp.InputError, match="expected a ForwardingProblem"):
        getattr(cmdp_lp, write)(make().network, tmp_path / "model")
    with pytest.raises(cmdp_lp.InputError, match="folder does not exist"):
        getattr(cmdp_lp, write)(make(), tmp_path / "nowhere" / "model")


def test_the_command_writes_by_suffix(command, links_file, tmp_path):
    terms = "--source", "a", "--sink", "z", "--deadline", 4, "--budget", 2
    network = cmdp_lp.read_network(links_file)
    best = cmdp_lp.ForwardingProblem(network, source="a", sink="z", deadline=4, budget=2).solve()
    assert command("export", links_file, tmp_path / "model.mps", *terms)[0] == 0
    assert solve_mps(tmp_path / "model.mps").getObjectiveValue() == pytest.approx(best.miss_probability)

    status, output, _ = command("export", links_file, tmp_path / "model.PRISM", *terms)
    assert status == 0
    assert 'multi(Pmax=? [F "delivered"], R{"limit0"}<=2.0 [C])' in output

    status, _, errors = command("export", links_file, tmp_path / "model.lp", *terms)
    assert status == 2
    assert ".mps or .prism" in errors
    assert not (tmp_path / "model.lp").exists()
