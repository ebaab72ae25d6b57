#include "fair_queue.h"

#include <stdlib.h>

#include "line.h"

#define INTERVAL_S 0.12

enum { QUANTUM_BYTES = 1500 };

bool flow_is_due_a_signal(struct flow *flow, const struct packet *packet, double round_trip_s,
                          double now)
{
    double target_s = most(TARGET_S, round_trip_s / 4), interval_s = INTERVAL_S + round_trip_s;
    bool is_short = now - packet->queued_at < target_s || flow->bytes <= QUANTUM_BYTES;
    if (is_short || packet->marks & SPARE_HAS_ROOM) {
        flow->signal_at = 0;
    } else if (!flow->signal_at) {
        flow->signal_at = now + interval_s;
        bool is_relapse = now - flow->signalled_at < 4 * interval_s;
        flow->signals = is_relapse && flow->signals > 2 ? flow->signals - 2 : 0;
    } else if (now >= flow->signal_at && !packet_is_trimmed(packet)) {
        flow->signals += flow->signals < INT32_MAX;
        flow->signal_at = now + interval_s / sqrt(flow->signals);
        flow->signalled_at = now;
        return true;
    }
    return false;
}

bool queue_holds(const struct fair_queue *queue, uint16_t marks)
{
    return queue->bytes && queue->flows[marks & FLOW_MASK].first;
}

static void append(struct turn *turn, struct flow *flow)
{
    flow->next = NULL;
    *(turn->first ? &turn->last->next : &turn->first) = flow;
    turn->last = flow;
}

bool queue_push(struct fair_queue *queue, struct packet *packet)
{
    if (!queue->flows && !(queue->flows = calloc(FLOW_MASK + 1, sizeof *queue->flows)))
        return false;
    struct flow *flow = &queue->flows[packet->marks & FLOW_MASK];
    packet->next = NULL;
    *(flow->first ? &flow->last->next : &flow->first) = packet;
    flow->last = packet;
    flow->bytes += packet_size(packet);
    queue->bytes += packet_size(packet);
    if (!flow->is_listed) {
        flow->is_listed = true;
        flow->deficit = QUANTUM_BYTES;
        append(&queue->turns[NEW_FLOWS], flow);
    }
    return true;
}

struct flow *queue_next_flow(struct fair_queue *queue)
{
    for (;;) {
        int which = queue->turns[NEW_FLOWS].first ? NEW_FLOWS : OLD_FLOWS;
        struct flow *flow = queue->turns[which].first;
        if (flow->deficit > 0 && flow->first)
            return flow;
        queue->turns[which].first = flow->next;
        if (flow->deficit <= 0) {
            flow->deficit += QUANTUM_BYTES;
        } else if (which == OLD_FLOWS) {
            flow->is_listed = false;
            continue;
        }
        append(&queue->turns[OLD_FLOWS], flow);
    }
}

struct flow *queue_longest_flow(const struct fair_queue *queue)
{
    struct flow *longest = NULL;
    for (int which = 0; which < TURNS; which++)
        for (struct flow *flow = queue->turns[which].first; flow; flow = flow->next)
            if (!longest || flow->bytes > longest->bytes)
                longest = flow;
    return longest;
}

struct packet *queue_pop(struct fair_queue *queue, struct flow *flow)
{
    struct packet *packet = flow->first;
    flow->first = packet->next;
    flow->bytes -= packet_size(packet);
    queue->bytes -= packet_size(packet);
    return packet;
}
