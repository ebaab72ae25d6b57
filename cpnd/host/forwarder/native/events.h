/* What the engine hands to Python: events in bounded lanes, and captured packets. */
#pragma once

#include <pthread.h>

#include "bytes.h"

struct engine;

/* The order is that of `_DECODERS` in compiled_engine.py. */
enum event_kind {
    EVENT_HANDSHAKE,
    EVENT_FRAME,
    EVENT_CONFIRMED,
    EVENT_LINK_BUSY,
    EVENT_DEMAND,
    EVENT_SEALED,
    EVENT_ENVELOPE,
    EVENT_UNKNOWN_SESSION,
    EVENT_ARRIVED,
    EVENT_STRANDED,
    EVENT_UNROUTABLE,
    EVENT_NOTE,
    EVENT_DOUBT,
    EVENT_FALLBACK,
    EVENT_CAPTURED,
};

struct event {
    enum event_kind kind;
    uint32_t numbers[3];
    double at;
    const uint8_t *data, *extra;
    size_t data_size, extra_size;
};

struct record {
    struct record *next;
    struct event event; /* it points into `bytes` */
    uint8_t bytes[];
};

enum { CONTROL_LANE, PARCEL_LANE, STRANGER_LANE, EVENT_LANES, CAPTURE_LANE = EVENT_LANES };

struct events {
    pthread_mutex_t lock; /* not the engine's, so that a poll never waits for a round to end */
    struct lane {
        struct record *first, *last;
        size_t count, bytes;
    } lanes[EVENT_LANES + 1];
    int bell;
    bool is_ringing;

    /* Under the engine's lock. */
    bool should_ring, is_capturing;
    uint64_t capture_missed;
};

void events_emit(struct engine *e, struct event event);
void events_capture(struct engine *e, uint32_t hop, bool outgoing, const uint8_t *data,
                    size_t size, const uint8_t *payload, size_t payload_size);
/* Makes `bell` readable, if there has been an event since the last call. */
void events_ring(struct events *events);
/* A list with a bounded number from each lane. The caller frees it. */
struct record *events_take(struct events *events);
struct record *events_take_captured(struct events *events);
void records_free(struct record *records);
