#include <stdlib.h>

#include "../engine.h"

/* A datagram of 1,500 bytes fits. Smaller packets than the least come from malloc's own cache. */
enum { POOLED_BYTES = 1600, LEAST_POOLED_BYTES = 1024, MAX_POOLED = 2048 };

struct packet *packet_new(struct engine *e, const uint8_t *route, size_t route_size,
                          const uint8_t *payload, size_t payload_size)
{
    struct pool *pool = &e->layer.pool;
    struct packet *packet = pool->first;
    size_t size = sizeof *packet + 2 * (route_size + TRAILER_BYTES) + FRAME_OVERHEAD + payload_size;
    bool is_pooled = size >= LEAST_POOLED_BYTES && size <= POOLED_BYTES;
    if (is_pooled && packet) {
        pool->first = packet->next;
        pool->count--;
    } else if (!(packet = malloc(is_pooled ? POOLED_BYTES : size))) {
        e->drops.out_of_memory++;
        return NULL;
    }
    if (is_pooled)
        fence((uint8_t *)packet, size, POOLED_BYTES);
    *packet = (struct packet){.payload_size = (uint16_t)payload_size,
                              .route_size = (uint8_t)route_size,
                              .is_pooled = is_pooled};
    memcpy(packet->route, route, route_size);
    if (payload)
        memcpy(packet_payload(packet), payload, payload_size);
    return packet;
}

static struct packet *copy_part(struct engine *e, const struct packet *packet, const uint8_t *route,
                                size_t route_size, size_t payload_size)
{
    struct packet *copy = packet_new(e, route, route_size, packet_payload(packet), payload_size);
    if (copy) {
        copy->marks = packet->marks;
        copy->distance = packet->distance;
        copy->expires_at = packet->expires_at;
    }
    return copy;
}

struct packet *packet_copy(struct engine *e, const struct packet *packet, const uint8_t *route,
                           size_t route_size)
{
    return copy_part(e, packet, route, route_size, packet->payload_size);
}

static void take_from_outbox(struct engine *e, const struct packet *packet)
{
    if (packet->flush > e->outbox.flushes)
        outbox_flush(e);
}

void packet_free(struct engine *e, struct packet *packet)
{
    struct pool *pool = &e->layer.pool;
    if (!packet)
        return;
    take_from_outbox(e, packet);
    if (packet->is_pooled && pool->count < MAX_POOLED) {
        packet->next = pool->first;
        pool->first = packet;
        pool->count++;
        fence((uint8_t *)packet, sizeof packet->next, POOLED_BYTES);
    } else {
        free(packet);
    }
}

struct packet *packet_trim(struct engine *e, struct packet *packet)
{
    struct packet *trimmed = copy_part(e, packet, packet->route, packet->route_size, TRIMMED_BYTES);
    if (!trimmed) {
        packet->payload_size = TRIMMED_BYTES;
        return packet;
    }
    packet_free(e, packet);
    return trimmed;
}

void packet_finish(struct engine *e, struct packet *packet, int64_t number, bool is_prompt)
{
    uint8_t *trailer = packet->route + packet->route_size, *flags = packet->route + DUMB_FLAGS;
    double life_s = packet->expires_at - e->now;
    take_from_outbox(e, packet);
    *flags = is_prompt ? *flags | FLAG_PROMPT : *flags & (uint8_t)~FLAG_PROMPT;
    store16(trailer + TRAILER_NUMBER, (uint32_t)number);
    store16(trailer + TRAILER_MARKS, packet->marks);
    store16(trailer + TRAILER_DISTANCE, packet->distance);
    trailer[TRAILER_LIFE] = life_s > 0 ? (uint8_t)(life_s / LIFE_UNIT_S + 0.5) : 0;
}

bool packet_is_followed_by(const struct packet *packet, const struct packet *other)
{
    const uint8_t *ours = packet_payload(packet), *theirs = packet_payload(other);
    return !packet->is_copied && !other->is_copied &&
           (int64_t)load32(theirs + 4) - other->distance == load32(ours + 4) &&
           load32(theirs) == load32(ours) &&
           load16(other->route + DUMB_SOURCE) == load16(packet->route + DUMB_SOURCE);
}

void pool_empty(struct pool *pool)
{
    for (struct packet *packet; (packet = pool->first);) {
        pool->first = packet->next;
        free(packet);
    }
    pool->count = 0;
}
