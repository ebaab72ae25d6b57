/* Prefixes with several owners, as in cpnd/protocol/groups.py. All zeros is an empty table. */
#pragma once

#include "inner.h"
#include "map.h"

struct engine;

enum { FIRST_GROUP = 0x10000, MAX_GATEWAYS = 16, PIN_SETS = 16384, PIN_WAYS = 4 };

struct node_list {
    uint16_t class_id, count, nodes[MAX_GATEWAYS];
};

struct group {
    size_t list_count;
    struct node_list lists[]; /* the members, then each class's choice */
};

struct pin {
    uint32_t flow, used_at_s;
    uint16_t gateway;
};

struct gateways {
    struct map groups;
    struct pin *pins; /* from the first group on */
};

/* Takes over the group, or with NULL removes it. False if memory ran out. */
bool gateways_set(struct gateways *table, uint32_t number, struct group *group);
void gateways_free(struct gateways *table);

bool gateways_has_member(const struct gateways *table, uint32_t number, uint32_t node);

/* Whether the node is this owner from the prefix table, or a member of it. */
static inline bool gateways_include(const struct gateways *table, uint32_t owner, uint32_t node)
{
    return owner == node || (owner >= FIRST_GROUP && gateways_has_member(table, owner, node));
}

/* Whether the node may send from the address, and receive for it. */
bool gateways_owns(const struct engine *e, uint32_t node, const uint8_t *address, size_t size);
/* The node that a packet for this owner goes to; 0 if its class has no choice yet. */
uint32_t gateways_choose(struct engine *e, uint32_t owner, uint32_t class_id,
                         const struct inner *packet);
/* A packet came from this node. If it opens a flow, the answers go back the same way. */
void gateways_learn(struct engine *e, uint32_t node, const struct inner *packet);
