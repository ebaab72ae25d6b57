/* The compiled engine. cpnd/protocol/reference defines what it must do.
 *
 * A packet from this host:  tun_read -> source -> transit -> links -> udp_send
 * A packet passing through: udp_receive -> links -> transit -> links -> udp_send
 * A packet for this host:   udp_receive -> links -> transit -> tun_write
 *
 * A protected packet crosses layer/ in place of transit, and may wait there.
 *
 * One lock guards it all. Whoever holds it, the engine's thread or Python's, flushes before
 * letting go, so packets leave in the order in which they were sealed. Only binding/ knows Python.
 */
#pragma once

#include "classes.h"
#include "events.h"
#include "gateways.h"
#include "map.h"
#include "shares.h"
#include "tables.h"
#include "tun.h"

/* In the order of the fields of `Offloads`. */
enum offload {
    OFFLOAD_CHECKSUM = 1 << 0,
    OFFLOAD_TSO = 1 << 1,
    OFFLOAD_USO = 1 << 2,
    OFFLOAD_COALESCE = 1 << 3,
    OFFLOAD_UDP_GSO = 1 << 4,
    OFFLOAD_UDP_GRO = 1 << 5,
    OFFLOAD_MMSG = 1 << 6,
};

/* The most that a round reads from one device or socket. Each round wakes a reader, which costs
 * more than its packets' cipher if they are few; more than this would not stay in the cache. */
enum { ROUND_BYTES = 512 << 10 };

struct counters {
    uint64_t sent_packets, relayed_packets, delivered_packets, data_bytes, control_bytes;
};

struct engine {
    pthread_mutex_t turnstile, lock;
    pthread_t thread;
    bool has_thread;
    int poller, stop_bell, alarm;
    double now;          /* as the lock was taken */
    double alarm_at;
    double stepped_time; /* the clock, when it has no thread */

    uint32_t node;
    unsigned offloads;
    struct suite suite;
    struct prefixes prefixes;
    struct gateways gateways;
    struct rule *rules;
    struct map links, sessions;
    size_t waiting_bytes, port_count;
    struct counters counters;
    struct drops drops;
    struct events events;

    struct shares tun_shares, socket_shares;
    bool is_socket_behind;
    bool is_bulk;      /* the class of the packet in hand */
    bool is_congested; /* the outer header of the datagram in hand says so */
    struct layer_state layer;

    struct port ports[MAX_SOCKETS];
    struct peer *peers[NODE_IDS];
    uint8_t payload[TUN_BUFFER_BYTES + PAYLOAD_OVERHEAD]; /* one that cannot be sealed in place */
    uint8_t unfragmented[FRAGMENT_HEADER_BYTES + 2 + MAX_FRAME_BYTES];
    struct outbox outbox;
    struct tun tun;
    struct inbox inbox;
};

/* engine.c */
/* Sets errno if it fails. Without a thread, nothing is read but in `engine_step`. */
struct engine *engine_new(uint32_t node, const char *cipher, int tun_fd, bool has_header,
                          unsigned offloads, bool threaded);
void engine_free(struct engine *e);
void engine_enter(struct engine *e);
void engine_leave(struct engine *e);
/* One round, or with nothing to read, what is due. Returns whether there was any work. */
bool engine_step(struct engine *e, double now);
double engine_now(const struct engine *e);
/* An error of 0 means that it fails in silence. */
void engine_fall_back(struct engine *e, enum offload offload, int error);

/* source.c */
/* Where a packet goes. The segments of a run share one, so that only the first is looked up. */
struct steering {
    uint32_t destination, class_id, flow; /* destination 0: not known yet */
    bool is_shed;
};
void source_receive(struct engine *e, const uint8_t *packet, size_t size,
                    struct steering *steering);
/* Sends those of the waiting packets that now can go. */
void source_release(struct engine *e, struct peer *peer, struct stream *stream);
struct waiting *source_take_waiting(struct engine *e, struct peer *peer, struct stream *stream);
void waiting_free(struct waiting *packets);
/* Writes `size + PAYLOAD_OVERHEAD` bytes. */
bool source_seal(struct engine *e, struct session *session, const uint8_t *packet, size_t size,
                 uint8_t *payload);

/* transit.c */
/* A frame's body and payload. */
struct frame {
    uint8_t *body, *payload;
    size_t body_size, payload_size;
    uint8_t ecn;
    bool has_room; /* to be sealed just before its payload, which stays until `outbox_flush` */
};
bool dumb_is_whole(const uint8_t *header, size_t size);
/* The link to the hop after the header's position, if there is one. */
struct link *dumb_next_link(struct engine *e, const uint8_t *header);
/* It stamps and advances the header in place. */
void dumb_send(struct engine *e, struct frame frame, enum priority priority);
void dumb_receive(struct engine *e, struct link *link, struct frame frame);
/* False if the engine is behind, and this data is shed. */
bool dumb_admit(struct engine *e, struct frame frame);
/* Opens the payload in place, where it must stay until `tun_flush`. The body may be empty. */
void payload_open(struct engine *e, uint16_t source, struct frame frame);
/* The first half of that, for data that came by a link. Returns the size of the packet after the
 * payload's header: 0 if there is none to deliver, and -1 if it is damaged. */
ssize_t payload_unseal_data(struct engine *e, struct link *link, struct frame frame);
void payload_deliver(struct engine *e, uint32_t source, const uint8_t *packet, size_t size);
struct session *payload_session(struct engine *e, uint16_t source, const uint8_t *payload);

/* links.c */
void link_send(struct engine *e, struct link *link, struct frame frame, enum priority priority,
               bool whole);
void link_send_control(struct engine *e, struct link *link, uint8_t *body, size_t size);
/* Where a payload can be sealed so that `link_send` need not copy it, or NULL. */
uint8_t *link_payload_room(struct engine *e, const struct link *link, size_t body_size,
                           size_t payload_size);
void link_receive(struct engine *e, uint8_t *datagram, size_t size, const struct ends *ends);

/* fragments.c */
/* True if the fragment in `frame` completes a frame, which then replaces it. */
bool reassemble(struct engine *e, struct link *link, struct frame *frame);
