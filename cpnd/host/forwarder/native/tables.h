/* What Python tells the engine: links, sessions and routes. */
#pragma once

#include "aead.h"
#include "layer/layer.h"
#include "replay.h"
#include "udp.h"

struct session {
    uint32_t index, peer, first_word, sent;
    uint32_t skipped; /* counters that it never used, to follow on from the session before it */
    struct link *link; /* NULL in an end-to-end session */
    struct aead sender, receiver;
    struct replay_window window;
    uint64_t window_blocks[];
};

struct reassembly {
    uint64_t age_rank; /* 0 while it is free */
    uint32_t id;
    size_t count, arrived, held;
    struct {
        uint16_t start, size;
    } pieces[MAX_FRAGMENTS];
    uint8_t bytes[MAX_FRAME_BYTES + 2]; /* in the order of arrival */
};

struct link {
    uint32_t hop;
    size_t max_datagram;
    bool is_up, is_watched, has_remote;
    struct session *session;
    struct ends ends;
    uint16_t fragment_id;
    uint64_t reassemblies_begun;
    struct reassembly *reassemblies; /* MAX_REASSEMBLIES, from the first fragment on */
    uint64_t expected, received, received_bytes;
    uint64_t data_packets, data_bytes, control_packets, control_bytes;
    struct sender sender;
    struct arrivals arrivals;
    double deadline, pressed_at;
    struct link *next_timed;
    bool is_timed;
};

static inline size_t link_outer_bytes(const struct link *link)
{
    return link->has_remote ? outer_bytes(&link->ends.remote) : 28;
}

struct route {
    size_t path_count;
    bool duplicates, is_protected;
    uint8_t buckets[FLOW_BUCKETS];
    struct path {
        size_t size;
        double delay_s;
        struct way way;
        uint8_t header[MAX_DUMB_HEADER_BYTES];
    } paths[];
};

struct waiting {
    struct waiting *next;
    uint32_t flow;
    size_t size;
    uint8_t packet[];
};

struct usage {
    uint64_t packets, bytes, bucket_bytes[FLOW_BUCKETS];
};

/* One class's packets to one destination. */
struct stream {
    struct stream *next; /* by rising class */
    uint32_t class_id;
    struct route *route;
    struct waiting *first_waiting, *last_waiting;
    size_t waiting_count;
    struct usage usage;
};

/* A node at the far end of routes. */
struct peer {
    uint32_t node;
    struct session *session;
    struct stream *streams;
    struct order *order;
    size_t waiting_count;
    double noticed_at;
    uint32_t sent_by_tag[TAGS], received_by_tag[TAGS];
};

/* The ones that make an entry return NULL or false if memory ran out. */
struct link *link_ensure(struct engine *e, uint32_t hop);
void link_remove(struct engine *e, uint32_t hop);

bool session_add(struct engine *e, uint32_t index, enum layer layer, uint32_t peer,
                 uint32_t remote_index, const uint8_t *send_key, const uint8_t *receive_key);
void session_use(struct engine *e, uint32_t index);
void session_retire(struct engine *e, uint32_t index);
void session_remove(struct engine *e, uint32_t index);

struct peer *peer_ensure(struct engine *e, uint16_t node);
struct stream *stream_find(const struct peer *peer, uint32_t class_id);
struct stream *stream_ensure(struct peer *peer, uint32_t class_id);
/* Frees the stream if it has neither a route nor waiting packets. */
void stream_prune(struct peer *peer, struct stream *stream);

void tables_free(struct engine *e);
