"""Policies as tables, JSON and C headers."""

import json
import random
import shutil
import subprocess
from pathlib import Path

import pytest

from cmdp_lp.errors import InputError, InputWarning
from cmdp_lp.formats.policies.policy import policy_from_dict, policy_to_dict, read_policy, write_policy
from cmdp_lp.forwarding.base.policy import Mixture, Policy

SAVED = Path(__file__).parents[1] / "saved"
POLICY = Policy(
    [
        ("a", 0, "b", 0.25, 2.0),
        ("a", 0, "=c", 0.5),
        ("a", None, "b", 1.0, 0.5),
        ("b", 2, None),
        ("b", None, "Küche"),
        ("=c", 1, "Küche", 1 / 3),
    ],
    deadline=4,
)
MIXTURE = Mixture([POLICY, Policy([("a", None, "b")])], [0.1, 0.9])
HOSTILE = [
    *(
        "=cmd|' /C calc'!A0",
        "+1",
        "-1",
        "@a",
        "#1",
        "# a",
        "'",
        "''",
        "'=a",
        "=a '",
        " a",
        "a ",
        "\ta",
        "a\r\nb",
    ),
    *(
        '"',
        'a","b',
        "a;=b",
        "*/ x /*",
        "??/",
        "\\",
        "%s%n",
        "$tables",
        "e\u0301",
        "é1",
        "節点",
        "node",
        "007",
    ),
]
CHAIN = Policy([(node, None, hop) for node, hop in zip(HOSTILE, [*HOSTILE[1:], "sink"], strict=True)])


@pytest.mark.parametrize("suffix", [".json", ".csv"])
@pytest.mark.parametrize(
    "policy",
    [POLICY, CHAIN, Policy([]), Policy([], 3), Policy([("a", 1000, "b", 1 + 2e-16), ("b", 0, "c", 5e-324)])],
)
def test_round_trip(tmp_path, policy, suffix):
    write_policy(policy, tmp_path / f"policy{suffix}")
    assert read_policy(tmp_path / f"policy{suffix}") == policy


def test_any_name_round_trips_through_a_table(tmp_path):
    rng = random.Random(1)
    pieces = [*"'\"=#,;| \t\r\n\xa0\u200b\u0301\x1aa7-", ".5", "node", "to"]
    for _ in range(300):
        names = {"".join(rng.choices(pieces, k=rng.randint(1, 4))) for _ in range(4)}
        policy = Policy([(name, slot, rng.choice(sorted(names))) for slot, name in enumerate(sorted(names))])
        write_policy(policy, tmp_path / "policy.csv")
        assert read_policy(tmp_path / "policy.csv") == policy


def test_a_mixture_is_saved_only_as_json(tmp_path):
    assert policy_from_dict(json.loads(json.dumps(policy_to_dict(MIXTURE)))) == MIXTURE
    for name in ("policy.csv", "policy.h", "policy.txt"):
        with pytest.raises(InputError, match=r"\.json"):
            write_policy(MIXTURE, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_names_become_strings():
    assert policy_from_dict(policy_to_dict(Policy([(7, 0, 8.0)]))) == Policy([("7", 0, "8")])


@pytest.mark.parametrize(
    ("name", "policy"), [("policy.json", POLICY), ("policy.csv", POLICY), ("mixture.json", MIXTURE)]
)
def test_saved_files_still_open(name, policy):
    assert read_policy(SAVED / name) == policy


def test_a_table_as_people_have_it(write, workbook):
    text = "Routes\r\nNode;Slot;Next hop;Probability\r\n7.0;1.0;b;25%\r\n\r\n7;1;c;0,5\r\nb;;;\r\n"
    rows = [("7", 1, "b", 0.25), ("7", 1, "c", 0.5), ("b", None, None, 1.0)]
    policy = read_policy(write(text.encode("utf-16"), "policy.csv"))
    assert policy == Policy(rows)
    assert policy.places[1].endswith("policy.csv, line 5")
    assert read_policy(workbook(routes=[("node", "slot", "next_hop", "p"), *rows]), sheet="routes") == policy
    assert read_policy(write("node parent\né b\n".encode("cp850")), encoding="cp850") == Policy(
        [("é", None, "b")]
    )


def test_a_mistyped_column_warns(write):
    with pytest.warns(InputWarning, match="did you mean 'probability'"):
        read_policy(write("node,next_hop,probabilty\na,b,0.5\n"))


def document(*rules):
    return json.dumps({"format": "cmdp-lp policy", "version": 1, "rules": rules})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("node,slot,next_hop\na,0,b\nb,1", "line 3.*ends before"),
        ("a,0,b\n", "line 1.*header"),
        ("node,slot,next_hop\na,1.5,b\n", "line 2.*whole number"),
        ("node,slot,next_hop\na,-1,b\n", "line 2.*whole number"),
        ("node,next_hop,probability\na,b,50\n", r"line 2.*50%"),
        ("node,slot,next_hop\na,0,b\na,0,c\n", "line 3.*add up to 2"),
        ("node,next_hop,deadline\na,b,3\nb,c,4\n", "line 3.*deadline differs"),
        (document({"node": "a", "nexthop": "b"}), r"rules\[0\].*did you mean 'next_hop'"),
        (document({"node": "a", "next_hop": "b", "probability": True}), "not a number"),
        (document({"node": ["a"], "next_hop": "b"}), "cannot name a node"),
        (document().replace("1", "3"), "upgrade"),
    ],
)
def test_faults(write, content, message):
    with pytest.raises(InputError, match=message):
        read_policy(write(content))


SLOTS, DRAWS = 6, [0, *range(2**26 + 1, 2**32, 2**27), 2**32 - 1]
PROGRAM = """
#include <stdio.h>
#include "policy.h"
#include "policy.h"
int main(void) {
    static const uint32_t draws[] = {DRAWS};
    for (int32_t node = 0; node < CMDP_NODE_COUNT; node++) {
        for (const char *letter = cmdp_nodes[node].name; *letter; letter++)
            printf("%02x", (unsigned char)*letter);
        for (uint32_t slot = 0; slot < SLOTS; slot++)
            for (size_t i = 0; i < sizeof draws / sizeof *draws; i++) {
                const cmdp_choice *choice = cmdp_lookup(node, slot, draws[i]);
                printf(" %ld,%.17g", choice ? (long)choice->next_hop : -1L, choice ? choice->energy : 0.0);
            }
        puts("");
    }
    return cmdp_lookup(-1, 0, 0) || cmdp_lookup(CMDP_NODE_COUNT, 0, 0);
}
""".replace("DRAWS", ", ".join(f"{draw}u" for draw in DRAWS)).replace("SLOTS", str(SLOTS))


def check_header(folder, policy):
    """Compile and run the header in `folder`, and compare each of its answers with the policy's."""
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    (folder / "main.c").write_text(PROGRAM)
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
    subprocess.run(["cc", *flags, "main.c", "-o", "main"], cwd=folder, check=True)
    output = subprocess.run([folder / "main"], check=True, capture_output=True, text=True).stdout
    rows = [line.split() for line in output.splitlines()]
    names = [bytes.fromhex(row[0]).decode() for row in rows]
    assert set(names) == {name for rule in policy.rules for name in (rule.node, rule.next_hop)} - {None}

    def answer(node, slot, draw):
        total = 0.0
        for rule in policy.choices(node, slot) if slot < (policy.deadline or SLOTS) else ():
            total += 0 if rule.next_hop is None else rule.probability
            if draw / 2**32 < total:
                return f"{names.index(rule.next_hop)},{rule.energy or -1:.17g}"
        return "-1,0"

    for node, row in zip(names, rows, strict=True):
        assert row[1:] == [answer(node, slot, draw) for slot in range(SLOTS) for draw in DRAWS]


@pytest.mark.parametrize("policy", [POLICY, CHAIN, Policy([]), Policy([("a", 0, "b", 0.0)], 1)])
def test_the_header_does_what_the_policy_does(tmp_path, policy):
    write_policy(policy, tmp_path / "policy.h")
    check_header(tmp_path, policy)


def test_the_saved_header_still_serves_the_same_program(tmp_path):
    shutil.copy(SAVED / "policy.h", tmp_path)
    check_header(tmp_path, POLICY)


@pytest.mark.parametrize(
    ("policy", "name", "message"),
    [
        (Policy([("a", 0, "b")]), "policy.h", "needs a deadline"),
        (Policy([("a", 3, "b")], 3), "policy.h", "past the deadline"),
        (Policy([("a\0", None, "b")]), "policy.h", "cannot hold"),
        (Policy([("a", None, "")]), "policy.csv", "cannot hold"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(tmp_path, policy, name, message):
    with pytest.raises(InputError, match=message):
        write_policy(policy, tmp_path / name)
