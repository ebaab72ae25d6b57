/* The link layer: repair, queue control, bonding and failover. docs/internals/link-layer.md
 * explains it, and cpnd/protocol/reference/layer has the reasons for each step and constant. */
#pragma once

#include "ecn.h"
#include "order.h"
#include "receipts.h"
#include "sender.h"
#include "steering.h"

struct frame;
struct peer;

enum { DEFAULT_REPAIR_MS = 200, MAX_REPAIR_MS = 1000 };

struct treatment {
    uint16_t repair_ms;
    uint8_t outer_dscp;
};

/* What the links share. All else is in each link's `sender` and `arrivals`. */
struct layer_state {
    double deadline;
    struct link *first_timed, *last_timed;
    struct order *first_order, *last_order;
    size_t kept_bytes, queued_bytes, held_bytes;
    struct pool pool;
    struct held *spent;
    struct treatment *treatments; /* by class */
    size_t treatment_count;
    struct flow_state flows[FLOW_SLOTS];
};

/* timers.c */
void layer_time_link(struct engine *e, struct link *link);
void layer_time_order(struct engine *e, struct order *order);
/* Before the link is freed. */
void layer_forget_link(struct engine *e, struct link *link);
void layer_join_drain(struct engine *e);
void layer_send_receipt(struct engine *e, struct link *link);
void layer_tick(struct engine *e);

/* protection.c */
struct treatment treatment_of(const struct engine *e, const uint8_t *route);
/* Seals and sends a packet from this host. False if it could not be sealed. */
bool protection_send(struct engine *e, struct peer *peer, struct route *route,
                     const uint8_t *packet, size_t size, uint32_t flow);
/* Sends a copy by another path, if there is one. */
bool protection_divert(struct engine *e, const struct packet *packet);
void protection_receive(struct engine *e, struct link *link, struct frame frame);
/* A receipt, a poll or news of pressure. */
void protection_receive_control(struct engine *e, struct link *link, uint8_t *body, size_t size);
/* Carries over what relays have said of the paths that stay. */
void protection_inherit(struct route *route, const struct route *before);
