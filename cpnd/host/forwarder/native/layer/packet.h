/* A protected packet while a node holds it, and the fields of its trailer. */
#pragma once

#include "../bytes.h"
#include "../wire.h"

#define LIFE_UNIT_S 0.004

/* Offsets in the trailer. */
enum { TRAILER_NUMBER = 0, TRAILER_MARKS = 2, TRAILER_DISTANCE = 4, TRAILER_LIFE = 6 };
enum { TRAILER_BYTES = 7, MAX_DISTANCE = 0xFFFF, TRIMMED_BYTES = PAYLOAD_HEADER_BYTES };
enum { BOOKKEEPING_BYTES = 100 };

enum marks {
    FLOW_MASK = 0x03FF,
    ECN_SHIFT = 10,
    ECN_MASK = 3 << ECN_SHIFT,
    CONGESTED = ECN_MASK,
    LIGHT = 0x1000,
    HAS_SPARE = 0x2000,
    SPARE_HAS_ROOM = 0x4000,
    SPILT = 0x8000,
};

/* The route and trailer, then room for the sealed frame, which ends with the payload. So the
 * outbox sends it from here, and keeping it for repair costs no copy. */
struct packet {
    struct packet *next;
    double expires_at, queued_at;
    uint64_t flush; /* the one that it leaves with, if the outbox points here */
    uint16_t marks, distance, payload_size;
    uint8_t route_size;
    bool is_copied, is_pooled;
    _Alignas(8) uint8_t route[];
};

/* Full-size packets that have been freed, the warmest first. */
struct pool {
    struct packet *first;
    size_t count;
};

struct engine;

static inline size_t packet_size(const struct packet *packet)
{
    return (size_t)packet->route_size + TRAILER_BYTES + packet->payload_size + FRAME_OVERHEAD;
}

static inline uint8_t *packet_payload(const struct packet *packet)
{
    return (uint8_t *)packet->route + 2 * (packet->route_size + TRAILER_BYTES) + FRAME_OVERHEAD;
}

static inline bool packet_is_trimmed(const struct packet *packet)
{
    return packet->payload_size == TRIMMED_BYTES;
}

static inline bool packet_is_returned(const struct packet *packet)
{
    return packet->route[DUMB_FLAGS] & FLAG_RETURNED;
}

/* Without `payload`, the caller writes it. Returns NULL, with a count, if memory ran out. */
struct packet *packet_new(struct engine *e, const uint8_t *route, size_t route_size,
                          const uint8_t *payload, size_t payload_size);
/* The same payload, marks, distance and life, on this route. */
struct packet *packet_copy(struct engine *e, const struct packet *packet, const uint8_t *route,
                           size_t route_size);
void packet_free(struct engine *e, struct packet *packet);
/* Replaces it with what tells the destination not to wait for it. */
struct packet *packet_trim(struct engine *e, struct packet *packet);
/* Writes the trailer, ready for sending. */
void packet_finish(struct engine *e, struct packet *packet, int64_t number, bool is_prompt);
bool packet_is_followed_by(const struct packet *packet, const struct packet *other);
void pool_empty(struct pool *pool);
