"""A schedule as one C99 header, with each node's cells."""

import math
from collections import defaultdict
from string import Template

from cmdp_lp.errors import InputError
from cmdp_lp.formats.export.c_header import draws_for, literal
from cmdp_lp.forwarding.base.network import node_key
from cmdp_lp.scheduling.base.schedule import Schedule

_HEADER = Template("""\
/* A schedule of several loops, written by cmdp-lp (schedule header version 1).
 *
 * slot is the absolute slot number (ASN) mod CMDP_SLOTFRAME, and node a position in cmdp_stations.
 * In each slot a node calls
 *
 *     const cmdp_cell *cell = cmdp_cell_at(node, slot, holds, draw);
 *
 * where holds[loop] is nonzero if it has that loop's packet, and draw is a fresh, uniformly random
 * 32-bit number. NULL means sleep. If cell->sends, it sends that packet to cell->peer, at the power
 * level that costs cell->energy. Otherwise it listens, for any sender.
 *
 * With hopping, the channel is sequence[(ASN + cell->channel_offset) mod the length of the sequence].
 * A loop's packet is made when ASN mod period == offset, and is dropped deadline slots later.
 */
#ifndef CMDP_SCHEDULE_H
#define CMDP_SCHEDULE_H

#include <stddef.h>
#include <stdint.h>

#define CMDP_SLOTFRAME ${slotframe}u
#define CMDP_LOOP_COUNT $loop_count
#define CMDP_STATION_COUNT $node_count

typedef struct {
    const char *name; /* UTF-8 */
    uint32_t period, offset, deadline; /* in slots */
} cmdp_loop;

typedef struct {
    uint32_t slot, channel_offset;
    int32_t loop, sends, peer;
    uint32_t last_draw; /* the first cell of the slot that sends with draw <= last_draw is taken */
    double energy; /* -1 where there is only one power level */
} cmdp_cell;

typedef struct {
    const char *name; /* UTF-8 */
    const cmdp_cell *cells; /* by slot, and those that send first */
    uint32_t cell_count;
} cmdp_station;

static const cmdp_loop cmdp_loops[CMDP_LOOP_COUNT + 1] = {
$loops    {NULL, 0u, 0u, 0u}
};

${tables}static const cmdp_station cmdp_stations[CMDP_STATION_COUNT + 1] = {
$nodes    {NULL, NULL, 0}
};

static inline const cmdp_cell *cmdp_cell_at(int32_t node, uint32_t slot, const uint8_t *holds, uint32_t draw)
{
    if (node < 0 || node >= CMDP_STATION_COUNT)
        return NULL;
    for (uint32_t i = 0; i < cmdp_stations[node].cell_count; i++) {
        const cmdp_cell *cell = &cmdp_stations[node].cells[i];
        if (cell->slot == slot && (holds[cell->loop] ? cell->sends && draw <= cell->last_draw : !cell->sends))
            return cell;
    }
    return NULL;
}

#endif
""")


def to_c_schedule(schedule: Schedule, place: str) -> str:
    """Return a header with the loops' timings, each node's cells, and the function `cmdp_cell_at`.

    Probabilities are rounded to multiples of 2⁻³². Names appear only as escaped string literals.
    """
    loops = {name: number for number, name in enumerate(schedule.timings)}
    nodes: dict[str, int] = {}
    entries: dict[int, list[tuple[int, bool, str]]] = defaultdict(list)
    shares: dict[tuple[int, int, str], list[float]] = defaultdict(list)
    for slot, offset, *ends, loop, probability, energy in schedule.cells:
        if loop not in loops:
            raise InputError(
                f"{place}: {loop!r} has no timing; the schedule in a verdict has one for each loop"
            )
        src, dst = (nodes.setdefault(node_key(end), len(nodes)) for end in ends)
        earlier = shares[src, slot, loop]
        if (draws := draws_for(math.fsum([*earlier, probability]))) > draws_for(math.fsum(earlier)):
            start, level = f"{slot}u, {offset}u, {loops[loop]}", -1.0 if energy is None else float(energy)
            entries[src].append((slot, False, f"    {{{start}, 1, {dst}, 0x{draws - 1:08X}u, {level!r}}},\n"))
            entries[dst].append((slot, True, f"    {{{start}, 0, {src}, 0u, {level!r}}},\n"))
        earlier.append(probability)
    tables, stations = [], []
    for name, number in nodes.items():
        rows = [row for *_, row in sorted(entries[number], key=lambda entry: entry[:2])]
        table = f"cmdp_cells_{number}" if rows else "NULL"
        tables += [f"static const cmdp_cell {table}[] = {{\n{''.join(rows)}}};\n\n"] * bool(rows)
        stations.append(f"    /* {number} */ {{{literal(name, place)}, {table}, {len(rows)}}},\n")
    return _HEADER.substitute(
        slotframe=schedule.slotframe,
        loop_count=len(loops),
        node_count=len(nodes),
        loops="".join(
            f"    /* {loops[name]} */ {{{literal(name, place, 'loop')}, {'u, '.join(map(str, timing))}u}},\n"
            for name, timing in schedule.timings.items()
        ),
        tables="".join(tables),
        nodes="".join(stations),
    )
