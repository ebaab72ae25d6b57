/* The links' sockets. Datagrams are built in the outbox, and leave together when it is flushed. */
#pragma once

#include <netinet/in.h>
#include <netinet/udp.h>
#include <sys/socket.h>

#include "bytes.h"
#include "wire.h"

#ifndef UDP_SEGMENT
#define UDP_SEGMENT 103
#endif
#ifndef UDP_GRO
#define UDP_GRO 104
#endif

struct engine;

enum {
    MAX_SOCKETS = 256,
    MAX_SEGMENTS = 64,     /* in one UDP_SEGMENT send */
    MAX_SEND_BYTES = 65507,
    OUTBOX_SENDS = 64,
    OUTBOX_BYTES = 192 << 10,
    INBOX_RECEIVES = 32,
    INBOX_SLOT_BYTES = 65536 + 1536, /* no power of two, or all would share their cache sets */
};

/* IPv4 is mapped into IPv6. A host of all zeros lets the kernel choose. No padding. */
struct address {
    uint8_t host[16];
    uint32_t scope, port;
};

struct ends {
    struct address remote, local;
};

static const uint8_t MAPPED_PREFIX[12] = {[10] = 0xFF, [11] = 0xFF};

static inline bool is_ipv4(const struct address *address)
{
    return !memcmp(address->host, MAPPED_PREFIX, sizeof MAPPED_PREFIX);
}

static inline size_t outer_bytes(const struct address *address)
{
    return is_ipv4(address) ? 28 : 48;
}

static inline void set_host(struct address *address, const void *host, size_t size)
{
    memcpy(address->host, MAPPED_PREFIX, sizeof MAPPED_PREFIX);
    memcpy(address->host + sizeof address->host - size, host, size);
}

union socket_address {
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
};

struct ancillary {
    _Alignas(struct cmsghdr) uint8_t
        bytes[CMSG_SPACE(sizeof(struct in6_pktinfo)) + 2 * CMSG_SPACE(sizeof(int))];
};

struct port {
    int fd;
    uint32_t number;
    bool is_dual;
    int send_buffer_bytes; /* with the reserve */
    unsigned receives;     /* how many to ask for at once */
    size_t unchecked_bytes; /* read since the queue was last seen to be short */
};

struct manner {
    enum priority priority;
    uint8_t tos; /* the outer DSCP and ECN */
    bool may_batch;
};

/* Datagrams for one link, all of one size but the last. */
struct send {
    struct ends ends;
    struct port *port;
    struct manner manner;
    bool is_bulk;
    size_t segment_bytes, segments, bytes, piece_count;
    struct iovec pieces[MAX_SEGMENTS];
};

struct outbox {
    size_t count, used;
    uint64_t flushes;
    bool has_joined; /* set when a datagram joins a batch */
    struct send sends[OUTBOX_SENDS];
    uint8_t bytes[OUTBOX_BYTES];
};

struct inbox {
    _Alignas(64) uint8_t slots[INBOX_RECEIVES][INBOX_SLOT_BYTES];
};

/* ports.c */
/* Sets errno if it fails. */
bool port_add(struct engine *e, int fd, uint32_t number, bool is_dual);
void port_remove(struct engine *e, uint32_t number);
struct port *port_find(struct engine *e, uint32_t number);
/* Lets sends use the part of the buffer that is kept from bulk traffic, or stops that. */
void port_use_reserve(struct port *port, bool use);

/* udp_send.c */
/* Room for a datagram. It stays the same place until `outbox_commit`. */
uint8_t *outbox_reserve(struct engine *e, size_t size);
/* The datagram is in that room, or else stays where it is until `outbox_flush`. */
void outbox_commit(struct engine *e, const struct ends *ends, uint8_t *datagram, size_t size,
                   struct manner manner);
void outbox_flush(struct engine *e);

/* udp_receive.c */
void port_read(struct engine *e, struct port *port);
