/* The sending end of a link: what may leave now, what was lost, and whether the link answers. */
#pragma once

#include "fair_queue.h"
#include "line.h"

struct engine;
struct link;

struct sent {
    double sent_at;
    struct packet *packet;
    uint32_t weight, in_flight;
    bool is_draining, is_settled, is_batched;
};

struct sender {
    bool is_on, in_doubt;
    double ceiling;
    struct line line;
    struct fair_queue queue;
    struct sent *records; /* a ring, by number */
    size_t capacity;
    int64_t first, end, overtaken;
    uint32_t in_flight;
    double latest_round_trip_s, credit;
    double answered_at, sent_at, offered_at, doubted_at, free_at, own_at, sure_since, light_until;
    uint64_t lost, repeats, copies, marked, dropped;
    bool has_lost_batch;
    unsigned batch_strikes;
};

void sender_init(struct sender *sender);
double sender_rate(const struct sender *sender);
double sender_wait_s(const struct sender *sender);
double sender_line_wait_s(const struct sender *sender);
double sender_deadline(const struct sender *sender);
/* It takes the packet. */
void sender_offer(struct engine *e, struct link *link, struct packet *packet);
void sender_on_receipt(struct engine *e, struct link *link, const uint8_t *body, size_t size);
void sender_tick(struct engine *e, struct link *link);
/* Frees all that it holds. */
void sender_clear(struct engine *e, struct sender *sender);
