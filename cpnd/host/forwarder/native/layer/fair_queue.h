/* A queue for each flow, served in turns with new flows first, after FQ-CoDel (RFC 8290). */
#pragma once

#include "packet.h"

#define TARGET_S 0.02

struct flow {
    struct flow *next; /* in its turn */
    struct packet *first, *last;
    size_t bytes;
    int32_t deficit, signals;
    bool is_listed;
    double signal_at, signalled_at;
};

enum { NEW_FLOWS, OLD_FLOWS, TURNS };

/* All zeros is an empty one. */
struct fair_queue {
    struct flow *flows; /* FLOW_MASK + 1, from the first packet on */
    size_t bytes;
    struct turn {
        struct flow *first, *last;
    } turns[TURNS];
};

bool flow_is_due_a_signal(struct flow *flow, const struct packet *packet, double round_trip_s,
                          double now);
bool queue_holds(const struct fair_queue *queue, uint16_t marks);
/* False if memory ran out. */
bool queue_push(struct fair_queue *queue, struct packet *packet);
/* For these two the queue must not be empty. */
struct flow *queue_next_flow(struct fair_queue *queue);
struct flow *queue_longest_flow(const struct fair_queue *queue);
struct packet *queue_pop(struct fair_queue *queue, struct flow *flow);
