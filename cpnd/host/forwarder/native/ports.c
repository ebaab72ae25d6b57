/* The table of sockets. Python opens and closes them. */
#include <errno.h>
#include <sys/epoll.h>

#include "engine.h"

void port_use_reserve(struct port *port, bool use)
{
    /* The kernel doubles what it is given. Half of the buffer is the reserve. */
    int bytes = port->send_buffer_bytes / (use ? 2 : 4);
    if (setsockopt(port->fd, SOL_SOCKET, SO_SNDBUFFORCE, &bytes, sizeof bytes))
        setsockopt(port->fd, SOL_SOCKET, SO_SNDBUF, &bytes, sizeof bytes);
}

bool port_add(struct engine *e, int fd, uint32_t number, bool is_dual)
{
    struct port port = {.fd = fd, .number = number, .is_dual = is_dual, .receives = 4};
    struct epoll_event interest = {EPOLLIN, {.u32 = number}};
    socklen_t size = sizeof port.send_buffer_bytes;
    int on = 1, off = 0;
    if (e->port_count == MAX_SOCKETS) {
        errno = EMFILE;
        return false;
    }
    if (getsockopt(fd, SOL_SOCKET, SO_SNDBUF, &port.send_buffer_bytes, &size) ||
        epoll_ctl(e->poller, EPOLL_CTL_ADD, fd, &interest))
        return false;
    port_use_reserve(&port, false);
    setsockopt(fd, IPPROTO_IP, IP_RECVTOS, &on, sizeof on);
    if (is_dual)
        setsockopt(fd, IPPROTO_IPV6, IPV6_RECVTCLASS, &on, sizeof on);
    /* A kernel without UDP_SEGMENT would ignore it in a send, and make one huge datagram. */
    if (e->offloads & OFFLOAD_UDP_GSO && setsockopt(fd, SOL_UDP, UDP_SEGMENT, &off, sizeof off))
        engine_fall_back(e, OFFLOAD_UDP_GSO, errno);
    if (e->offloads & OFFLOAD_UDP_GRO && setsockopt(fd, SOL_UDP, UDP_GRO, &on, sizeof on))
        engine_fall_back(e, OFFLOAD_UDP_GRO, errno);
    e->ports[e->port_count++] = port;
    return true;
}

struct port *port_find(struct engine *e, uint32_t number)
{
    for (size_t at = 0; at < e->port_count; at++)
        if (e->ports[at].number == number)
            return &e->ports[at];
    return NULL;
}

void port_remove(struct engine *e, uint32_t number)
{
    struct port *port = port_find(e, number);
    if (!port)
        return;
    epoll_ctl(e->poller, EPOLL_CTL_DEL, port->fd, NULL);
    e->port_count--;
    memmove(port, port + 1, (size_t)(e->ports + e->port_count - port) * sizeof *port);
}
