/* Reads a socket, splits what the kernel has merged, and notices when the engine falls behind. */
#include <errno.h>
#include <linux/sock_diag.h>

#include "engine.h"

#ifndef SO_MEMINFO
#define SO_MEMINFO 55
#endif

enum {
    CHECK_EVERY_BYTES = 64 << 10,
    DATAGRAM_COST_BYTES = 1024, /* about what the kernel charges a buffer beyond the data */
};

/* Whether the kernel is close to dropping datagrams, which would hit control packets too. */
static bool is_behind(struct port *port)
{
    uint32_t memory[SK_MEMINFO_VARS];
    socklen_t size = sizeof memory;
    if (port->unchecked_bytes < CHECK_EVERY_BYTES)
        return false;
    if (!getsockopt(port->fd, SOL_SOCKET, SO_MEMINFO, memory, &size) &&
        memory[SK_MEMINFO_RMEM_ALLOC] > memory[SK_MEMINFO_RCVBUF] / 2)
        return true;
    port->unchecked_bytes = 0;
    return false;
}

static size_t receive(struct engine *e, int fd, struct mmsghdr *messages, unsigned most)
{
    size_t count = 0;
    if (e->offloads & OFFLOAD_MMSG) {
        int received = recvmmsg(fd, messages, most, 0, NULL);
        if (received >= 0 || (errno != ENOSYS && errno != EPERM))
            return received < 0 ? 0 : (size_t)received;
        engine_fall_back(e, OFFLOAD_MMSG, errno);
    }
    for (ssize_t size; count < most && (size = recvmsg(fd, &messages[count].msg_hdr, 0)) >= 0;)
        messages[count++].msg_len = (unsigned)size;
    return count;
}

/* Returns the size of each datagram if several were merged, or else 0. */
static size_t read_envelope(const struct port *port, struct msghdr *message, struct ends *ends,
                            int *tos)
{
    const union socket_address *name = message->msg_name;
    int segment_bytes = 0;
    *ends = (struct ends){.local.port = port->number};
    if (port->is_dual) {
        set_host(&ends->remote, &name->v6.sin6_addr, 16);
        ends->remote.scope = name->v6.sin6_scope_id;
        ends->remote.port = ntohs(name->v6.sin6_port);
    } else {
        set_host(&ends->remote, &name->v4.sin_addr, 4);
        ends->remote.port = ntohs(name->v4.sin_port);
    }
    for (struct cmsghdr *item = CMSG_FIRSTHDR(message); item; item = CMSG_NXTHDR(message, item)) {
        const uint8_t *data = CMSG_DATA(item);
        if (item->cmsg_level == IPPROTO_IPV6 && item->cmsg_type == IPV6_PKTINFO)
            set_host(&ends->local, data + offsetof(struct in6_pktinfo, ipi6_addr), 16);
        else if (item->cmsg_level == IPPROTO_IP && item->cmsg_type == IP_PKTINFO)
            set_host(&ends->local, data + offsetof(struct in_pktinfo, ipi_addr), 4);
        else if (item->cmsg_level == IPPROTO_IP && item->cmsg_type == IP_TOS)
            *tos = *data;
        else if (item->cmsg_level == IPPROTO_IPV6 && item->cmsg_type == IPV6_TCLASS)
            memcpy(tos, data, sizeof *tos);
        else if (item->cmsg_level == SOL_UDP && item->cmsg_type == UDP_GRO)
            memcpy(&segment_bytes, data, sizeof segment_bytes);
    }
    return segment_bytes > 0 ? (size_t)segment_bytes : 0;
}

static void take_message(struct engine *e, const struct port *port, struct mmsghdr *message)
{
    struct ends ends;
    uint8_t *data = message->msg_hdr.msg_iov->iov_base;
    size_t size = message->msg_len, at = 0;
    int tos = 0;
    size_t segment_bytes = read_envelope(port, &message->msg_hdr, &ends, &tos);
    e->is_congested = (tos & ECN_CE) == ECN_CE;
    do {
        size_t length = segment_bytes ? smaller(segment_bytes, size - at) : size;
        fence(data, at + length, INBOX_SLOT_BYTES);
        link_receive(e, data + at, length, &ends);
        at += length;
    } while (at < size);
}

void port_read(struct engine *e, struct port *port)
{
    struct mmsghdr messages[INBOX_RECEIVES];
    struct iovec buffers[INBOX_RECEIVES];
    union socket_address names[INBOX_RECEIVES];
    struct ancillary ancillaries[INBOX_RECEIVES];
    for (size_t at = 0; at < port->receives; at++) {
        fence(e->inbox.slots[at], INBOX_SLOT_BYTES, INBOX_SLOT_BYTES);
        buffers[at] = (struct iovec){e->inbox.slots[at], INBOX_SLOT_BYTES};
        messages[at].msg_hdr = (struct msghdr){.msg_name = &names[at],
                                               .msg_namelen = sizeof names[at],
                                               .msg_iov = &buffers[at],
                                               .msg_iovlen = 1,
                                               .msg_control = ancillaries[at].bytes,
                                               .msg_controllen = sizeof ancillaries[at].bytes};
    }
    e->is_socket_behind = is_behind(port);
    size_t count = receive(e, port->fd, messages, port->receives), bytes = 0;
    for (size_t at = 0; at < count; at++) {
        take_message(e, port, &messages[at]);
        bytes += messages[at].msg_len + DATAGRAM_COST_BYTES;
    }
    tun_flush(e); /* it points into the inbox */
    if (count < port->receives) {
        port->unchecked_bytes = 0;
    } else {
        port->unchecked_bytes += bytes;
        port->receives = (unsigned)smaller(ROUND_BYTES * count / bytes + 1, INBOX_RECEIVES);
    }
}
