"""Channels, counts and phases in files."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

from cmdp_lp import ForwardingProblem, InputError, Policy, read_network, read_policy, read_study, write_policy
from cmdp_lp.formats.studies.study import study_from_dict, study_to_dict

SAVED = Path(__file__).parent / "saved"
POLICY = Policy(
    [("a", 0, "b", 0.25, None, 1), ("a", None, "c"), ("b", 1, "c", 1, None, 0)], 2, hopping=[15, 11]
)
TABLE = "src,dst,channel,sent,received\na,b,11,10,10\na,b,15,30,15\nb,a,11,10,5\nb,a,20,0,0\n"
K7 = '{"channels": [11, 12, 13]}\ndatetime,src,dst,channel,pdr,tx_count\n'


def k7(*rows):
    return K7 + "".join(f"2020-01-01 10:00:0{at},{row}\n" for at, row in enumerate(rows))


@pytest.mark.parametrize("suffix", ["csv", "json", "h"])
def test_a_policy_keeps_its_phases(tmp_path, suffix):
    saved = SAVED / f"policy-2.{suffix}"
    write_policy(POLICY, tmp_path / saved.name)
    assert (tmp_path / saved.name).read_text() == saved.read_text()
    assert suffix == "h" or read_policy(saved) == POLICY


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_header_looks_up_by_phase(tmp_path):
    (tmp_path / "main.c").write_text(
        '#include "policy-2.h"\n#include <stdio.h>\nint main(void) { int channels[] = CMDP_HOPPING;\n'
        "for (uint32_t i = 0; i < 8; i++) { const cmdp_choice *c = cmdp_lookup(i / 4, i / 2 % 2, i % 2, 0);\n"
        'printf("%s", c ? cmdp_nodes[c->next_hop].name : "-"); }\n'
        "return channels[CMDP_PHASE_COUNT - 1] - 11; }\n"
    )
    subprocess.run(["cc", "-std=c99", "-Wall", "-Werror", f"-I{SAVED}", "main.c"], cwd=tmp_path, check=True)
    assert subprocess.check_output([tmp_path / "a.out"], text=True) == "ccbc-c--"


def test_a_link_table_by_channel(write):
    path = write(TABLE)
    assert read_network(path, hopping="15,11").hopping.pdr.tolist() == [[1, 0.5], [0.5, 0]]
    assert read_network(path, hopping=[11, 15], round_trip=True).hopping.pdr.tolist() == [[0.5, 0.5], [0, 0]]
    smoothed = read_network(path, hopping="11,20", prior="jeffreys")
    assert smoothed.hopping.pdr.tolist() == [[10.5 / 11, 0.5], [0, 0]]
    assert (read_network(path).hopping, read_network(path).pdr.tolist()) == (None, [0.5, 0.5 / 3])


def test_bursts_by_channel_count_and_header(write):
    path = write(k7("a,b,11,1,10", "a,c,11,1,10", "a,b,11,0.5,30", "a,b,12,0.5,40", "b,a,11,1,10"))
    assert read_network(path, hopping="11,12").hopping.pdr.tolist() == [[25 / 40, 0.25, 1], [0.5, 0, 0]]
    # Nobody heard b on channel 12, and channel 13 was not swept.
    assert read_network(path).pdr.tolist() == [45 / 80, 10 / 80, 0.5]
    assert read_network(path, channels=11, prior="jeffreys").pdr == pytest.approx(
        [25.5 / 41, 10.5 / 41, 10.5 / 11]
    )


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (TABLE, {"hopping": "11,12"}, "channel 12, only on 11, 15, 20"),
        (k7("a,b,11,1,10"), {"hopping": "default"}, "channel 12, only on 11"),
        (k7("a,b,,1,10"), {"hopping": "11"}, "name no channel"),
        (k7("a,b,11,1,"), {"prior": "jeffreys"}, "needs counts"),
        (k7("a,b,[11;12],1,10").replace(",channel,", ",channels,"), {}, "line 3.*older dialect"),
        ("src,dst,pdr\na,b,1\n", {"hopping": "11"}, "a column `channel`"),
        (TABLE, {"hopping": "fast"}, "--hopping.*expected 'default'"),
        (TABLE, {"prior": "flat"}, "must be jeffreys"),
    ],
)
def test_faults(write, content, options, message):
    with pytest.raises(InputError, match=message):
        read_network(write(content), **options)


def test_a_stored_study_keeps_its_hopping():
    stored = json.loads((SAVED / "study-2.json").read_text())
    for study in (read_study(SAVED / "hopping.toml"), study_from_dict(stored)):
        assert study.network.hopping.sequence == (15, 11, 15)
        assert study.network.hopping.pdr.tolist() == [[0.9], [0.6]]
        assert study_to_dict(study) == stored


def test_reference_answers(shared, reference):
    network = read_network(shared / "data" / "grenoble.k7.gz", hopping="default")
    for case in reference["hopping"]["cases"]:
        best = ForwardingProblem(
            network, **{key: case[key] for key in ("source", "sink", "deadline")}
        ).solve()
        assert best.by_phase == pytest.approx(case["by_phase"], rel=1e-8, abs=1e-15)
