/* A forwarding policy, written by cmdp-lp (header version 2).
 *
 * In each slot in which a node has the packet, it calls
 *
 *     const cmdp_choice *choice = cmdp_lookup(node, phase, slot, draw);
 *
 * where node is its position in cmdp_nodes, slot counts from 0 when the packet is made, and draw is
 * a fresh, uniformly random 32-bit number. NULL means hold the packet. Otherwise it sends to
 * cmdp_nodes[choice->next_hop], at the power level that costs choice->energy.
 *
 * phase is the place in the hopping sequence of the packet's slot 0, and stays the same all its life:
 * (ASN + channel offset - slot) mod the length of the sequence.
 */
#ifndef CMDP_POLICY_H
#define CMDP_POLICY_H

#include <stddef.h>
#include <stdint.h>

#define CMDP_NODE_COUNT 3
#define CMDP_DEADLINE 2u /* in slots; from then on every node holds */
#define CMDP_ANY_ENERGY (-1.0) /* the policy names no power level */
#define CMDP_PHASE_COUNT 2u
#define CMDP_HOPPING {15, 11} /* the channels, in order */

typedef struct {
    uint32_t phase;
    uint32_t first_slot, last_slot;
    uint32_t last_draw; /* the first choice for the slot with draw <= last_draw is taken */
    int32_t next_hop;
    double energy;
} cmdp_choice;

typedef struct {
    const char *name; /* UTF-8 */
    const cmdp_choice *choices;
    uint32_t choice_count;
} cmdp_node;

static const cmdp_choice cmdp_table_0[] = {
    {0u, 0u, 1u, 0xFFFFFFFFu, 2, CMDP_ANY_ENERGY},
    {1u, 0u, 0u, 0x3FFFFFFFu, 1, CMDP_ANY_ENERGY},
    {1u, 1u, 1u, 0xFFFFFFFFu, 2, CMDP_ANY_ENERGY},
};

static const cmdp_choice cmdp_table_1[] = {
    {0u, 1u, 1u, 0xFFFFFFFFu, 2, CMDP_ANY_ENERGY},
};

static const cmdp_node cmdp_nodes[CMDP_NODE_COUNT + 1] = {
    /* 0 */ {"a", cmdp_table_0, 3},
    /* 1 */ {"b", cmdp_table_1, 1},
    /* 2 */ {"c", NULL, 0},
    {NULL, NULL, 0}
};

static inline const cmdp_choice *cmdp_lookup(int32_t node, uint32_t phase, uint32_t slot, uint32_t draw)
{
    if (node < 0 || node >= CMDP_NODE_COUNT)
        return NULL;
    for (uint32_t i = 0; i < cmdp_nodes[node].choice_count; i++) {
        const cmdp_choice *choice = &cmdp_nodes[node].choices[i];
        if (choice->phase == phase &&
            choice->first_slot <= slot && slot <= choice->last_slot && draw <= choice->last_draw)
            return choice;
    }
    return NULL;
}

#endif
