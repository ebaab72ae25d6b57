/* A source's choices for a protected packet: its path, and the packet that it must follow. */
#pragma once

#include "packet.h"

#define SPILL_S 0.004

enum { FLOW_SLOTS = 16384, SMALL_BYTES = 600 };

struct path;
struct route;

/* What a path's relays have said: a queue that empties at `free_at`, and a link in doubt. */
struct way {
    double free_at, rate, pressed_at, returned_at;
};

struct flow_state {
    uint32_t flow, counter;
    uint16_t destination;
    uint8_t tag;
    double sent_at, moved_at, burst_bytes;
};

void way_init(struct way *way);
void way_on_pressure(struct way *way, double wait_s, double rate, double now);
void way_charge(struct way *way, size_t size, double now);
/* The path by which a packet arrives first, or NULL if all are in doubt. It sets the marks. */
struct path *steering_choose(struct engine *e, struct route *route, uint16_t *marks);

bool inner_is_tcp(const uint8_t *inner);
bool inner_is_bare_ack(const uint8_t *inner, size_t size);
struct flow_state *flow_state_of(struct engine *e, uint32_t flow, uint16_t destination);
/* Counts a packet. Returns LIGHT or 0. */
uint16_t flow_weigh(struct flow_state *state, size_t size, double now);
/* Returns the packet's distance. */
uint16_t flow_follow(struct flow_state *state, uint32_t counter, uint8_t tag, bool is_stream,
                     double life_s, double now);
