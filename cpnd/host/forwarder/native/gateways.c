#include <stdlib.h>

#include "engine.h"

enum { TCP_PIN_S = 3 * 3600, OTHER_PIN_S = 30 };

bool gateways_set(struct gateways *table, uint32_t number, struct group *group)
{
    free(map_remove(&table->groups, number));
    if (!group)
        return true;
    if (!table->pins)
        table->pins = calloc(PIN_SETS * PIN_WAYS, sizeof *table->pins);
    if (table->pins && map_add(&table->groups, number, group))
        return true;
    free(group);
    return false;
}

void gateways_free(struct gateways *table)
{
    for (size_t at = 0; at < table->groups.capacity; at++)
        free(table->groups.slots[at].value);
    free(table->groups.slots);
    free(table->pins);
}

static bool is_listed(const struct node_list *list, uint32_t node)
{
    for (size_t at = 0; at < list->count; at++)
        if (list->nodes[at] == node)
            return true;
    return false;
}

bool gateways_has_member(const struct gateways *table, uint32_t number, uint32_t node)
{
    const struct group *group = map_get(&table->groups, number);
    return group && is_listed(&group->lists[0], node);
}

bool gateways_owns(const struct engine *e, uint32_t node, const uint8_t *address, size_t size)
{
    return gateways_include(&e->gateways, prefixes_owner(&e->prefixes, address, size), node);
}

/* The flow's pin, with no gateway if it is new or has run out. */
static struct pin *touch_pin(struct engine *e, const struct inner *packet)
{
    uint32_t flow = inner_flow(packet), now_s = (uint32_t)engine_now(e);
    struct pin *set = e->gateways.pins + flow % PIN_SETS * PIN_WAYS, *pin = set;
    for (struct pin *way = set + 1; way < set + PIN_WAYS && pin->flow != flow; way++)
        if (way->flow == flow || way->used_at_s < pin->used_at_s)
            pin = way;
    uint32_t life_s = packet->protocol == PROTOCOL_TCP ? TCP_PIN_S : OTHER_PIN_S;
    if (pin->flow != flow || now_s + 1 - pin->used_at_s > life_s)
        *pin = (struct pin){.flow = flow};
    pin->used_at_s = now_s + 1; /* 0 marks a free way */
    return pin;
}

uint32_t gateways_choose(struct engine *e, uint32_t owner, uint32_t class_id,
                         const struct inner *packet)
{
    if (owner < FIRST_GROUP)
        return owner;
    const struct group *group = map_get(&e->gateways.groups, owner);
    for (size_t at = 1; group && at < group->list_count; at++) {
        const struct node_list *choice = &group->lists[at];
        if (choice->class_id != class_id || !choice->count)
            continue;
        struct pin *pin = touch_pin(e, packet);
        if (!is_listed(choice, pin->gateway))
            pin->gateway = choice->nodes[0];
        return pin->gateway;
    }
    return 0;
}

void gateways_learn(struct engine *e, uint32_t node, const struct inner *packet)
{
    size_t size = packet->address_bytes;
    if (!e->gateways.groups.count ||
        prefixes_owner(&e->prefixes, packet->source, size) < FIRST_GROUP)
        return;
    uint8_t addresses[32], ports[4];
    struct inner answer = {addresses, addresses + size, .address_bytes = size,
                           .protocol = packet->protocol};
    memcpy(addresses, packet->destination, size);
    memcpy(addresses + size, packet->source, size);
    if (packet->ports) {
        memcpy(ports, packet->ports + 2, 2);
        memcpy(ports + 2, packet->ports, 2);
        answer.ports = ports;
    }
    struct pin *pin = touch_pin(e, &answer);
    if (!pin->gateway)
        pin->gateway = (uint16_t)node;
}
