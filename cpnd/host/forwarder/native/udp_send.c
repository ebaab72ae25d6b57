/* Gathers datagrams into few system calls, in order for each link, and copes with refusals. */
#include <errno.h>

#include "engine.h"

enum { URGENT_SOCKET_PRIORITY = 6 }; /* the highest that needs no privilege */

struct envelope {
    union socket_address name;
    struct ancillary ancillary;
};

uint8_t *outbox_reserve(struct engine *e, size_t size)
{
    struct outbox *outbox = &e->outbox;
    if (outbox->count == OUTBOX_SENDS || outbox->used + size > OUTBOX_BYTES)
        outbox_flush(e);
    return outbox->bytes + outbox->used;
}

/* Only a link's latest send may grow: an earlier one would let this datagram overtake. */
static struct send *growable_send(struct engine *e, const struct ends *ends, size_t size,
                                  struct manner manner, bool is_bulk)
{
    for (struct send *send = e->outbox.sends + e->outbox.count; send > e->outbox.sends;) {
        if (memcmp(&(--send)->ends, ends, sizeof *ends))
            continue;
        bool fits = send->segments < MAX_SEGMENTS && send->bytes + size <= MAX_SEND_BYTES &&
                    size <= send->segment_bytes &&
                    send->bytes == send->segments * send->segment_bytes;
        bool is_alike = send->manner.may_batch && send->manner.priority == manner.priority &&
                        send->manner.tos == manner.tos && send->is_bulk == is_bulk;
        return fits && is_alike ? send : NULL;
    }
    return NULL;
}

void outbox_commit(struct engine *e, const struct ends *ends, uint8_t *datagram, size_t size,
                   struct manner manner)
{
    struct outbox *outbox = &e->outbox;
    bool is_bulk = manner.priority == PRIORITY_DATA && e->is_bulk;
    struct send *send = manner.may_batch && e->offloads & OFFLOAD_UDP_GSO
                            ? growable_send(e, ends, size, manner, is_bulk)
                            : NULL;
    if (send) {
        outbox->has_joined = true;
    } else {
        struct port *port = port_find(e, ends->local.port);
        if (!port && e->port_count)
            port = &e->ports[0];
        if (!port || (!port->is_dual && !is_ipv4(&ends->remote))) {
            e->drops.send_failed++;
            return;
        }
        send = &outbox->sends[outbox->count++];
        send->ends = *ends;
        send->port = port;
        send->manner = manner;
        send->is_bulk = is_bulk;
        send->segment_bytes = size;
        send->segments = send->bytes = send->piece_count = 0;
    }
    struct iovec *next = &send->pieces[send->piece_count];
    if (send->piece_count && (uint8_t *)next[-1].iov_base + next[-1].iov_len == datagram)
        next[-1].iov_len += size;
    else
        send->pieces[send->piece_count++] = (struct iovec){datagram, size};
    send->segments++;
    send->bytes += size;
    if (datagram == outbox->bytes + outbox->used)
        outbox->used += size;
}

static void add_ancillary(struct msghdr *message, int level, int type, const void *data,
                          size_t size)
{
    struct cmsghdr *header = (void *)((uint8_t *)message->msg_control + message->msg_controllen);
    header->cmsg_level = level;
    header->cmsg_type = type;
    header->cmsg_len = CMSG_LEN(size);
    memcpy(CMSG_DATA(header), data, size);
    message->msg_controllen += CMSG_SPACE(size);
}

static bool has_source(const struct ends *ends)
{
    static const uint8_t anywhere[16];
    return memcmp(ends->local.host, anywhere, sizeof anywhere) &&
           is_ipv4(&ends->local) == is_ipv4(&ends->remote);
}

static struct msghdr message_for(struct send *send, struct envelope *envelope)
{
    const struct address *remote = &send->ends.remote, *local = &send->ends.local;
    struct msghdr message = {.msg_name = &envelope->name,
                             .msg_iov = send->pieces,
                             .msg_iovlen = send->piece_count,
                             .msg_control = envelope->ancillary.bytes};
    memset(envelope, 0, sizeof *envelope);
    /* A dual socket takes IPv4's own forms too. */
    if (is_ipv4(remote)) {
        struct in_pktinfo source = {0};
        envelope->name.v4.sin_family = AF_INET;
        envelope->name.v4.sin_port = htons((uint16_t)remote->port);
        memcpy(&envelope->name.v4.sin_addr, remote->host + 12, 4);
        message.msg_namelen = sizeof envelope->name.v4;
        memcpy(&source.ipi_spec_dst, local->host + 12, 4);
        if (has_source(&send->ends))
            add_ancillary(&message, IPPROTO_IP, IP_PKTINFO, &source, sizeof source);
    } else {
        struct in6_pktinfo source = {0};
        envelope->name.v6.sin6_family = AF_INET6;
        envelope->name.v6.sin6_port = htons((uint16_t)remote->port);
        envelope->name.v6.sin6_scope_id = remote->scope;
        memcpy(&envelope->name.v6.sin6_addr, remote->host, 16);
        message.msg_namelen = sizeof envelope->name.v6;
        memcpy(&source.ipi6_addr, local->host, 16);
        if (has_source(&send->ends))
            add_ancillary(&message, IPPROTO_IPV6, IPV6_PKTINFO, &source, sizeof source);
    }
    int tos = send->manner.tos;
    if (tos && is_ipv4(remote))
        add_ancillary(&message, IPPROTO_IP, IP_TOS, &tos, sizeof tos);
    else if (tos)
        add_ancillary(&message, IPPROTO_IPV6, IPV6_TCLASS, &tos, sizeof tos);
    if (send->segments > 1) {
        uint16_t segment_bytes = (uint16_t)send->segment_bytes;
        add_ancillary(&message, SOL_UDP, UDP_SEGMENT, &segment_bytes, sizeof segment_bytes);
    }
    return message;
}

/* Returns errno, or 0. */
static int try_send(struct send *send)
{
    struct envelope envelope;
    struct msghdr message = message_for(send, &envelope);
    return sendmsg(send->port->fd, &message, 0) < 0 ? errno : 0;
}

static size_t recover(struct engine *e, struct send *send, int error);

static size_t send_singly(struct engine *e, const struct send *send)
{
    const struct iovec *end = send->pieces + send->piece_count;
    struct send single = *send;
    size_t lost = 0;
    single.segments = single.piece_count = 1;
    for (const struct iovec *piece = send->pieces; piece < end; piece++)
        for (size_t at = 0; at < piece->iov_len; at += send->segment_bytes) {
            single.pieces[0] = (struct iovec){(uint8_t *)piece->iov_base + at,
                                              smaller(send->segment_bytes, piece->iov_len - at)};
            lost += recover(e, &single, try_send(&single));
        }
    return lost;
}

/* Tries what may still work after a send has failed. Returns how many datagrams were lost. */
static size_t recover(struct engine *e, struct send *send, int error)
{
    if (error == EAGAIN && !send->is_bulk) {
        port_use_reserve(send->port, true);
        error = try_send(send);
        port_use_reserve(send->port, false);
    }
    bool source_may_be_gone = error == EINVAL || error == ENETUNREACH || error == EADDRNOTAVAIL;
    if (source_may_be_gone && has_source(&send->ends)) {
        struct send unbound = *send;
        memset(unbound.ends.local.host, 0, sizeof unbound.ends.local.host);
        if (send->segments == 1)
            return recover(e, &unbound, try_send(&unbound));
        if (!try_send(&unbound))
            return 0;
    }
    if (send->segments > 1 && (error == EIO || error == EINVAL || error == EMSGSIZE)) {
        size_t lost = send_singly(e, send);
        /* If single datagrams fail too, the fault is not the offload's. */
        if (!lost)
            engine_fall_back(e, OFFLOAD_UDP_GSO, error);
        return lost;
    }
    if (!error)
        return 0;
    *(error == EAGAIN     ? &e->drops.send_buffer_full
      : error == EMSGSIZE ? &e->drops.over_interface_mtu
                          : &e->drops.send_failed) += send->segments;
    return send->segments;
}

static void set_priority(const struct port *port, int priority)
{
    setsockopt(port->fd, SOL_SOCKET, SO_PRIORITY, &priority, sizeof priority);
}

static void send_alone(struct engine *e, struct send *send)
{
    if (send->manner.priority == PRIORITY_URGENT)
        set_priority(send->port, URGENT_SOCKET_PRIORITY);
    recover(e, send, try_send(send));
    if (send->manner.priority == PRIORITY_URGENT)
        set_priority(send->port, 0);
}

/* The sends share a socket. */
static void send_together(struct engine *e, struct send *sends, size_t count)
{
    struct mmsghdr messages[OUTBOX_SENDS];
    struct envelope envelopes[OUTBOX_SENDS];
    for (size_t at = 0; at < count; at++)
        messages[at].msg_hdr = message_for(&sends[at], &envelopes[at]);
    for (size_t at = 0; at < count;) {
        int sent = sendmmsg(sends->port->fd, messages + at, (unsigned)(count - at), 0);
        if (sent > 0) {
            at += (size_t)sent;
        } else if (errno == ENOSYS) {
            engine_fall_back(e, OFFLOAD_MMSG, ENOSYS);
            send_alone(e, &sends[at++]);
        } else {
            recover(e, &sends[at++], errno);
        }
    }
}

void outbox_flush(struct engine *e)
{
    struct send *send = e->outbox.sends, *end = send + e->outbox.count;
    while (send < end) {
        size_t count = 0;
        while (e->offloads & OFFLOAD_MMSG && send + count < end && send[count].port == send->port &&
               send[count].manner.priority != PRIORITY_URGENT)
            count++;
        if (count > 1) {
            send_together(e, send, count);
            send += count;
        } else {
            send_alone(e, send++);
        }
    }
    e->outbox.count = e->outbox.used = 0;
    e->outbox.flushes++;
}
