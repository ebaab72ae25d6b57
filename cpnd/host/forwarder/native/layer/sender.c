#include <stdlib.h>

#include "../engine.h"
#include "records.h"

#define QUEUE_S 0.1
#define STALE_S 0.75
#define SPARE_AFTER_S 1.0
#define FORGET_S 3.0
#define FIRST_ROUND_TRIP_S 0.1
#define DOUBT_MARGIN_S 0.01
#define MAX_POLL_INTERVAL_S 0.1
#define REPEAT_SHARE 0.2
#define MAX_REPEAT_CREDIT 300.0
#define PACING_BURST_S 0.002
#define SPARE_PACING_GAIN 1.25
#define ALL_LIGHT_BYTES_PER_S 128000.0
#define ALL_LIGHT_BURST_S 0.25

enum {
    MAX_KEPT_BYTES = 8 << 20,
    MAX_QUEUED_BYTES = 8 << 20,
    LEAST_QUEUE_BYTES = 32000,
    BATCH_STRIKES = 8, /* chance would not do that in years, even where half is lost */
};

void sender_init(struct sender *s)
{
    *s = (struct sender){.ceiling = INFINITY, .credit = MAX_REPEAT_CREDIT};
    s->answered_at = s->sent_at = s->offered_at = s->doubted_at = -INFINITY;
    s->free_at = s->own_at = s->sure_since = s->light_until = -INFINITY;
    line_reset(&s->line);
}

static double round_trip_s(const struct sender *s)
{
    return s->line.round_trip_s ? s->line.round_trip_s : FIRST_ROUND_TRIP_S;
}

double sender_rate(const struct sender *s)
{
    return least(most(s->line.rate, s->line.window / round_trip_s(s)), s->ceiling);
}

double sender_wait_s(const struct sender *s)
{
    return s->queue.bytes ? (double)s->queue.bytes / sender_rate(s) : 0;
}

double sender_line_wait_s(const struct sender *s)
{
    return s->in_flight >= line_limit(&s->line) ? least(s->line.standing_s, OWN_QUEUE_S) : 0;
}

static double pace(const struct sender *s)
{
    if (!s->line.is_spare || !s->line.round_trip_s)
        return s->ceiling;
    return least(s->ceiling, SPARE_PACING_GAIN * s->line.window / s->line.round_trip_s);
}

/* Sending */

static enum priority priority_of(const struct packet *packet)
{
    return packet_is_trimmed(packet) || packet_is_returned(packet) ? PRIORITY_CONTROL
                                                                   : PRIORITY_DATA;
}

/* One that is kept is sent from its own memory. Any other is freed. */
static void put(struct engine *e, struct link *link, struct packet *packet, enum priority priority,
                bool is_kept)
{
    struct frame frame = {packet->route, packet_payload(packet), packet->route_size + TRAILER_BYTES,
                          packet->payload_size, packet->marks >> ECN_SHIFT & 3, is_kept};
    link_send(e, link, frame, priority, false);
    if (is_kept)
        packet->flush = e->outbox.flushes + 1;
    else
        packet_free(e, packet);
}

static struct sent *add_record(struct engine *e, struct sender *s, uint32_t weight)
{
    struct sent *record = record_of(s, s->end++);
    s->in_flight += weight;
    s->sent_at = e->now;
    *record = (struct sent){e->now, NULL, weight, s->in_flight,
                            .is_draining = weight && s->line.drain_window};
    return record;
}

static void send_packet(struct engine *e, struct link *link, struct packet *packet,
                        enum priority priority)
{
    struct sender *s = &link->sender;
    if (!records_make_room(e, s)) {
        e->drops.out_of_memory++;
        packet_free(e, packet);
        return;
    }
    size_t size = packet_size(packet), outer_size = size + link_outer_bytes(link);
    bool is_unrepaired = line_is_shallow(&s->line) || !treatment_of(e, packet->route).repair_ms;
    if (is_unrepaired && !(packet->route[DUMB_FLAGS] & FLAG_MOVED))
        packet->distance = 0;
    packet_finish(e, packet, s->end, s->queue.bytes);
    double rate = packet->marks & LIGHT ? s->ceiling : pace(s);
    s->free_at = most(s->free_at, e->now) + (double)outer_size / rate;
    if (priority == PRIORITY_DATA)
        s->credit = least(s->credit + REPEAT_SHARE, MAX_REPEAT_CREDIT);
    struct sent *record = add_record(e, s, packet->marks & LIGHT ? 0 : (uint32_t)outer_size);
    if (e->layer.kept_bytes + size + BOOKKEEPING_BYTES <= MAX_KEPT_BYTES) {
        e->layer.kept_bytes += size + BOOKKEEPING_BYTES;
        record->packet = packet;
    }
    e->outbox.has_joined = false;
    put(e, link, packet, priority, record->packet);
    if (e->outbox.has_joined)
        record->is_batched = record_of(s, s->end - 2)->is_batched = true;
}

static void send_poll(struct engine *e, struct link *link)
{
    struct sender *s = &link->sender;
    uint8_t body[POLL_BYTES] = {KIND_POLL};
    s->sent_at = e->now;
    if (!records_make_room(e, s))
        return;
    store16(body + 1, (uint32_t)s->end);
    add_record(e, s, 0);
    link_send_control(e, link, body, sizeof body);
}

/* Queueing */

static struct packet *pop(struct engine *e, struct sender *s, struct flow *flow)
{
    struct packet *packet = queue_pop(&s->queue, flow);
    e->layer.queued_bytes -= packet_size(packet) + BOOKKEEPING_BYTES;
    return packet;
}

static void discard(struct engine *e, struct link *link, struct flow *flow, struct packet *packet,
                    uint64_t *reason)
{
    struct packet *after = flow->first;
    if (!packet_is_trimmed(packet)) {
        link->sender.dropped++;
        ++*reason;
    }
    if (after && packet_is_followed_by(packet, after)) {
        uint32_t distance = (uint32_t)after->distance + packet->distance;
        after->distance = packet->distance && distance <= MAX_DISTANCE ? (uint16_t)distance : 0;
    } else if (packet->expires_at > e->now && !packet->is_copied) {
        send_packet(e, link, packet_trim(e, packet), PRIORITY_CONTROL);
        return;
    }
    packet_free(e, packet);
}

static bool has_room(const struct sender *s, double now)
{
    return s->in_flight < line_limit(&s->line) && s->free_at <= now + PACING_BURST_S;
}

static void copy(struct engine *e, struct sender *s, struct packet *packet)
{
    if (packet->marks & HAS_SPARE && !packet->is_copied && protection_divert(e, packet)) {
        packet->is_copied = true;
        s->copies++;
    }
}

static void enqueue(struct engine *e, struct link *link, struct packet *packet)
{
    struct sender *s = &link->sender;
    size_t before = s->queue.bytes;
    s->line.filled_at = packet->queued_at = e->now;
    if (!queue_push(&s->queue, packet)) {
        e->drops.out_of_memory++;
        packet_free(e, packet);
        return;
    }
    e->layer.queued_bytes += packet_size(packet) + BOOKKEEPING_BYTES;
    double bound = sender_rate(s) * most(QUEUE_S, least(s->line.round_trip_s, STALE_S));
    if ((double)s->queue.bytes <= most(bound, LEAST_QUEUE_BYTES) &&
        e->layer.queued_bytes <= MAX_QUEUED_BYTES)
        return;
    while (s->queue.bytes > before) {
        struct flow *flow = queue_longest_flow(&s->queue);
        discard(e, link, flow, pop(e, s, flow), &e->drops.link_queue_full);
    }
}

void sender_offer(struct engine *e, struct link *link, struct packet *packet)
{
    struct sender *s = &link->sender;
    double now = e->now;
    if (!s->is_on) {
        packet_finish(e, packet, 0, false);
        put(e, link, packet, priority_of(packet), false);
        return;
    }
    s->offered_at = now;
    if (s->light_until > now + ALL_LIGHT_BURST_S)
        packet->marks &= (uint16_t)~LIGHT;
    if (packet->marks & LIGHT) {
        double rate = least(ALL_LIGHT_BYTES_PER_S, s->ceiling / 2);
        s->light_until = most(s->light_until, now) + (double)packet_size(packet) / rate;
    } else {
        s->own_at = packet->marks & SPILT ? s->own_at : now;
        line_use_as_spare(&s->line, now - s->own_at > SPARE_AFTER_S, now);
    }
    if (s->in_doubt)
        copy(e, s, packet);
    bool is_light = packet->marks & LIGHT && !queue_holds(&s->queue, packet->marks);
    if (is_light || (!s->queue.bytes && has_room(s, now)))
        send_packet(e, link, packet, priority_of(packet));
    else
        enqueue(e, link, packet);
}

static void serve(struct engine *e, struct link *link)
{
    struct sender *s = &link->sender;
    double now = e->now;
    while (s->queue.bytes && has_room(s, now)) {
        s->line.filled_at = now;
        struct flow *flow = queue_next_flow(&s->queue);
        struct packet *packet = pop(e, s, flow);
        /* A flow's last packet is no flood, and TCP would wait out its timer without it. */
        if (now - packet->queued_at > STALE_S && flow->first) {
            discard(e, link, flow, packet, &e->drops.stale);
            continue;
        }
        if (flow_is_due_a_signal(flow, packet, s->line.round_trip_s, now)) {
            if (!(packet->marks & ECN_MASK)) {
                discard(e, link, flow, packet, &e->drops.standing_queue);
                continue;
            }
            packet->marks |= CONGESTED;
            s->marked++;
        }
        flow->deficit -= (int32_t)packet_size(packet);
        if (packet->queued_at >= s->sure_since && !s->in_doubt)
            packet->expires_at += now - packet->queued_at;
        send_packet(e, link, packet, priority_of(packet));
    }
}

/* Receipts */

/* Some drivers accept a batch of datagrams and deliver none. The sign is that lost batches and
 * single datagrams that arrive take turns. The Python engine sends no batches. */
static void judge_batching(struct engine *e, struct sender *s, bool is_batched, bool has_arrived)
{
    if (is_batched == has_arrived)
        s->batch_strikes = 0;
    else if (has_arrived && s->has_lost_batch && ++s->batch_strikes == BATCH_STRIKES)
        engine_fall_back(e, OFFLOAD_UDP_GSO, 0);
    s->has_lost_batch = is_batched && !has_arrived;
}

static double lost_at(const struct sender *s)
{
    return record_of(s, s->first)->sent_at + s->latest_round_trip_s +
           line_least_round_trip_s(&s->line) / 4;
}

static void repair(struct engine *e, struct link *link, struct packet *packet)
{
    struct sender *s = &link->sender;
    bool is_congestion = line_overflows(&s->line) && !(packet->marks & LIGHT);
    if (is_congestion || s->credit < 1 || !treatment_of(e, packet->route).repair_ms) {
        if (packet->is_copied) {
            packet_free(e, packet);
            return;
        }
        packet = packet_trim(e, packet);
    } else if (!packet_is_trimmed(packet)) {
        s->credit -= 1;
        s->repeats++;
    }
    send_packet(e, link, packet, PRIORITY_CONTROL);
}

static void find_losses(struct engine *e, struct link *link)
{
    struct sender *s = &link->sender;
    records_advance(s);
    while (s->first < s->overtaken && lost_at(s) <= e->now) {
        judge_batching(e, s, record_of(s, s->first)->is_batched, false);
        struct packet *packet = records_settle_first(e, s);
        s->lost++;
        line_on_loss(&s->line, e->now);
        if (packet && packet->expires_at > e->now)
            repair(e, link, packet);
        else
            packet_free(e, packet);
    }
}

static void measure(struct sender *s, const struct sent *record, uint32_t stamp, double acked_bytes,
                    double now)
{
    struct line *line = &s->line;
    double taken_s = s->latest_round_trip_s = most(now - record->sent_at, 1e-6);
    double queue_s = line_measure(line, now, taken_s, stamp - stamp_of(record->sent_at));
    if (record->is_draining && record->sent_at >= s->sure_since && !s->in_doubt)
        line_on_drained(line, now, queue_s);
    if (record->weight)
        line_learn(line, now, taken_s, queue_s, record->in_flight, acked_bytes);
    else if (!s->in_flight)
        line->standing_s = 0;
}

static void set_doubt(struct engine *e, struct link *link, bool in_doubt)
{
    link->sender.in_doubt = in_doubt;
    events_emit(e, (struct event){EVENT_DOUBT, .numbers = {link->hop, in_doubt}});
}

void sender_on_receipt(struct engine *e, struct link *link, const uint8_t *body, size_t size)
{
    struct sender *s = &link->sender;
    const struct sent *newest = NULL;
    size_t acked = 0, acked_bytes = 0;
    for (size_t at = RECEIPT_BYTES; at < size; at += RANGE_BYTES) {
        int64_t stop = s->end - ((s->end - 1 - load16(body + at)) & 0xFFFF);
        int64_t start = stop - load16(body + at + 2);
        for (int64_t number = start > s->first ? start : s->first; number < stop; number++) {
            struct sent *record = record_of(s, number);
            if (record->is_settled)
                continue;
            acked++;
            acked_bytes += record->weight;
            if (number >= s->overtaken)
                s->overtaken = number + 1;
            if (number == stop - 1 && at == RECEIPT_BYTES)
                newest = record;
            judge_batching(e, s, record->is_batched, true);
            packet_free(e, records_settle(e, s, record));
        }
    }
    if (!acked)
        return;
    bool was_draining = s->line.drain_window;
    s->answered_at = e->now;
    if (newest)
        measure(s, newest, load32(body + 1), (double)acked_bytes, e->now);
    if (s->line.drain_window && !was_draining)
        layer_join_drain(e);
    if (s->in_doubt) {
        s->sure_since = e->now;
        set_doubt(e, link, false);
    }
    find_losses(e, link);
    serve(e, link);
}

/* Time */

static double doubt_at(const struct sender *s)
{
    int64_t oldest = s->overtaken > s->first ? s->overtaken : s->first;
    if (oldest == s->end)
        return INFINITY;
    double patience_s = RECEIPT_DELAY_S + most(4 * s->line.variation_s, DOUBT_MARGIN_S);
    return most(record_of(s, oldest)->sent_at + round_trip_s(s), s->answered_at) + patience_s;
}

static double poll_at(const struct sender *s)
{
    if (s->sent_at - s->offered_at > FORGET_S)
        return INFINITY;
    double interval_s = most(OWN_QUEUE_S, (s->sent_at - s->doubted_at) / 8);
    return s->sent_at + least(interval_s, MAX_POLL_INTERVAL_S);
}

static double forget_at(const struct sender *s)
{
    return record_of(s, s->first)->sent_at + FORGET_S;
}

double sender_deadline(const struct sender *s)
{
    double deadline = s->in_doubt ? poll_at(s) : doubt_at(s);
    if (s->first < s->end)
        deadline = least(deadline, s->first < s->overtaken ? lost_at(s) : forget_at(s));
    if (s->queue.bytes && s->in_flight < line_limit(&s->line))
        deadline = least(deadline, s->free_at - PACING_BURST_S / 2);
    return deadline;
}

static void copy_all(struct engine *e, struct sender *s)
{
    for (int64_t number = s->first; number < s->end; number++)
        if (record_of(s, number)->packet)
            copy(e, s, record_of(s, number)->packet);
    for (int which = 0; which < TURNS; which++)
        for (struct flow *flow = s->queue.turns[which].first; flow; flow = flow->next)
            for (struct packet *packet = flow->first; packet; packet = packet->next)
                copy(e, s, packet);
}

void sender_tick(struct engine *e, struct link *link)
{
    struct sender *s = &link->sender;
    find_losses(e, link);
    if (!s->in_doubt && doubt_at(s) <= e->now) {
        s->doubted_at = e->now;
        set_doubt(e, link, true);
        copy_all(e, s);
    }
    while (s->first < s->end && forget_at(s) <= e->now)
        packet_free(e, records_settle_first(e, s));
    if (s->in_doubt && poll_at(s) <= e->now)
        send_poll(e, link);
    serve(e, link);
}

void sender_clear(struct engine *e, struct sender *s)
{
    for (records_advance(s); s->first < s->end;)
        packet_free(e, records_settle_first(e, s));
    while (s->queue.bytes)
        packet_free(e, pop(e, s, queue_next_flow(&s->queue)));
    free(s->records);
    free(s->queue.flows);
    s->records = NULL;
    s->capacity = 0;
    s->queue = (struct fair_queue){0};
    s->in_doubt = false;
    line_reset(&s->line);
}
