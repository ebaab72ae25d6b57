/* Restores each flow's order at its destination, with no table of flows. */
#pragma once

#include "../map.h"

struct engine;

enum { ORDER_WINDOW = 0x10000 };

struct held {
    struct held *next; /* once it is spent */
    uint32_t counter, follows;
    double expires_at;
    size_t size; /* 0 if it was lost on the way */
    uint8_t packet[];
};

/* One source's packets. */
struct order {
    struct order *next_timed;
    bool is_timed;
    uint16_t source;
    double deadline;
    int64_t next;
    struct map by_counter, by_follows;
    uint64_t released[ORDER_WINDOW / 64];
};

struct order *order_new(uint16_t source);
void order_free(struct order *order);
/* The packet must stay in place until `tun_flush`. */
void order_add(struct engine *e, struct order *order, uint32_t counter, uint32_t distance,
               double expires_at, const uint8_t *packet, size_t size);
void order_tick(struct engine *e, struct order *order);
/* After `tun_flush`, which writes released packets from where they were held. */
void order_free_spent(struct engine *e);
