"""A policy as one C99 header, for a node's firmware."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from string import Template, ascii_letters, digits

from cmdp_lp.errors import InputError
from cmdp_lp.formats.base.text import is_decoded, shown
from cmdp_lp.forwarding.base.network import node_key
from cmdp_lp.forwarding.base.policy import ROUNDING, AnyRule, Policy

_DRAWS = 2**32
_LONGEST_STRING = 4095
# Anything else is escaped. That includes "?", which starts a trigraph.
_LITERAL = frozenset((ascii_letters + digits + " _-.:").encode())

_HEADER = Template("""\
/* A forwarding policy, written by cmdp-lp (header version $version).
 *
 * In each slot in which a node has the packet, it calls
 *
 *     const cmdp_choice *choice = cmdp_lookup(node, ${argument}slot, draw);
 *
 * where node is its position in cmdp_nodes, slot counts from 0 when the packet is made, and draw is
 * a fresh, uniformly random 32-bit number. NULL means hold the packet. Otherwise it sends to
 * cmdp_nodes[choice->next_hop], at the power level that costs choice->energy.
$advice */
#ifndef CMDP_POLICY_H
#define CMDP_POLICY_H

#include <stddef.h>
#include <stdint.h>

#define CMDP_NODE_COUNT $node_count
#define CMDP_DEADLINE $deadline /* in slots; from then on every node holds */
#define CMDP_ANY_ENERGY (-1.0) /* the policy names no power level */
$sequence
typedef struct {
$field    uint32_t first_slot, last_slot;
    uint32_t last_draw; /* the first choice for the slot with draw <= last_draw is taken */
    int32_t next_hop;
    double energy;
} cmdp_choice;

typedef struct {
    const char *name; /* UTF-8 */
    const cmdp_choice *choices;
    uint32_t choice_count;
} cmdp_node;

${tables}static const cmdp_node cmdp_nodes[CMDP_NODE_COUNT + 1] = {
$nodes    {NULL, NULL, 0}
};

static inline const cmdp_choice *cmdp_lookup(int32_t node, ${parameter}uint32_t slot, uint32_t draw)
{
    if (node < 0 || node >= CMDP_NODE_COUNT)
        return NULL;
    for (uint32_t i = 0; i < cmdp_nodes[node].choice_count; i++) {
        const cmdp_choice *choice = &cmdp_nodes[node].choices[i];
        if (${test}choice->first_slot <= slot && slot <= choice->last_slot && draw <= choice->last_draw)
            return choice;
    }
    return NULL;
}

#endif
""")
# What version 2 adds, for a policy with phases.
_PHASED = {
    "argument": "phase, ",
    "advice": """\
 *
 * phase is the place in the hopping sequence of the packet's slot 0, and stays the same all its life:
 * (ASN + channel offset - slot) mod the length of the sequence.
""",
    "field": "    uint32_t phase;\n",
    "parameter": "uint32_t phase, ",
    "test": "choice->phase == phase &&\n            ",
}


def to_c_header(policy: Policy, place: str = "policy") -> str:
    """Return a header with each node's look-up table and the function `cmdp_lookup`.

    Slots in a row with the same choices share their entries. Probabilities are rounded to
    multiples of 2⁻³². Node names appear only as escaped string literals.
    """
    slots: dict[str, set[int]] = {}
    for number, rule in enumerate(policy.rules):
        own = slots.setdefault(node_key(rule.node), set())
        if rule.next_hop is not None:
            slots.setdefault(node_key(rule.next_hop), set())
        if rule.slot is None:
            continue
        if policy.deadline is None:
            raise InputError(f"{place}: a policy with slots needs a deadline to be a C header; give it one")
        if rule.slot >= policy.deadline:
            raise InputError(
                f"{policy.place(number)}: slot {rule.slot} is past the deadline of {policy.deadline} "
                "slots, which count from 0; remove the rule"
            )
        own.add(rule.slot)

    positions = {node: position for position, node in enumerate(slots)}
    phases = _phases(policy, place)
    tables, nodes = [], []
    for node, position in positions.items():
        entries = [
            entry for phase in phases for entry in _entries(policy, node, phase, slots[node], positions)
        ]
        table = f"cmdp_table_{position}" if entries else "NULL"
        if entries:
            tables.append(f"static const cmdp_choice {table}[] = {{\n{''.join(entries)}}};\n\n")
        nodes.append(f"    /* {position} */ {{{literal(node, place)}, {table}, {len(entries)}}},\n")
    sequence = "" if phases == [None] else f"#define CMDP_PHASE_COUNT {len(phases)}u\n"
    if policy.hopping:
        sequence += (
            f"#define CMDP_HOPPING {{{', '.join(map(str, policy.hopping))}}} /* the channels, in order */\n"
        )
    return _HEADER.substitute(
        _PHASED if sequence else dict.fromkeys(_PHASED, ""),
        version=2 if sequence else 1,
        sequence=sequence,
        node_count=len(positions),
        deadline="UINT32_MAX" if policy.deadline is None else f"{policy.deadline}u",
        tables="".join(tables),
        nodes="".join(nodes),
    )


def _phases(policy: Policy, place: str) -> list[int | None]:
    if policy.hopping:
        return list(range(len(policy.hopping)))
    if policy.phases:
        raise InputError(
            f"{place}: a policy with phases needs its hopping sequence to be a C header; give it one"
        )
    return [None]


def _entries(
    policy: Policy, node: str, phase: int | None, slots: set[int], positions: dict[str, int]
) -> Iterator[str]:
    """Yield a node's table. Its choices can change only at a slot with a rule, or just after one."""
    end = _DRAWS - 1 if policy.deadline is None else policy.deadline
    spans = pairwise(sorted({0, end} | slots | {slot + 1 for slot in slots}))
    start = "" if phase is None else f"{phase}u, "
    for choices, group in groupby(
        spans, lambda span: _choices(policy.choices(node, span[0], phase), positions)
    ):
        run = list(group)
        yield from (f"    {{{start}{run[0][0]}u, {run[-1][1] - 1}u, {choice}}},\n" for choice in choices)


def _choices(rules: Sequence[AnyRule], positions: dict[str, int]) -> list[str]:
    """Share the draws out among the rules that send. The draws that are left over hold."""
    sends = [rule for rule in rules if rule.next_hop is not None]
    choices, taken = [], 0
    for count, rule in enumerate(sends, 1):
        draws = draws_for(math.fsum(earlier.probability for earlier in sends[:count]))
        if draws > taken:
            energy = "CMDP_ANY_ENERGY" if rule.energy is None else repr(float(rule.energy))
            choices.append(f"0x{draws - 1:08X}u, {positions[node_key(rule.next_hop)]}, {energy}")
            taken = draws
    return choices


def draws_for(probability: float) -> int:
    """Return how many of the 32-bit numbers stand for this probability."""
    return _DRAWS if probability >= 1 - ROUNDING else round(probability * _DRAWS)


def literal(name: str, place: str, kind: str = "node") -> str:
    """Return a name as a C string, in which nothing can act as code."""
    if "\0" in name or not is_decoded(name) or len(name.encode()) > _LONGEST_STRING:
        raise InputError(f"{place}: a C string cannot hold the {kind} name {shown(name)}; rename the {kind}")
    return '"' + "".join(chr(byte) if byte in _LITERAL else f"\\{byte:03o}" for byte in name.encode()) + '"'
