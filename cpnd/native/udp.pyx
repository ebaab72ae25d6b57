cimport cython
from libc.errno cimport EADDRNOTAVAIL, EAGAIN, EINVAL, EIO, EMSGSIZE, ENETUNREACH, ENOSYS, EPERM, errno
from libc.string cimport memcmp, memcpy, memset

from cpnd.native.buffer cimport arena, store32
from cpnd.native.sockets cimport *

cdef enum:
    MAX_SEND_BYTES = 65507
    OUTBOX_BYTES = 192 << 10
    SLOT_BYTES = 65536 + 1536  # no power of two, or all would share their cache sets
    URGENT_PRIORITY = 6  # the highest that needs no privilege

MAX_RECEIVES = RECEIVES
cdef bytes MAPPED_PREFIX = bytes(10) + b"\xff\xff"


cdef void set_option(int fd, int option, int value) noexcept nogil:
    setsockopt(fd, SOL_SOCKET, option, &value, sizeof(value))


cdef void set_send_buffer(int fd, int size) noexcept nogil:
    size //= 2  # the kernel doubles it
    if setsockopt(fd, SOL_SOCKET, SO_SNDBUFFORCE, &size, sizeof(size)):
        set_option(fd, SO_SNDBUF, size)


@cython.final
cdef class Socket:
    def __cinit__(self, int fd):
        cdef socklen_t size = sizeof(self.buffer_bytes)
        self.fd = fd
        getsockopt(fd, SOL_SOCKET, SO_SNDBUF, &self.buffer_bytes, &size)
        set_send_buffer(fd, self.buffer_bytes // 2)


@cython.final
@cython.no_gc
cdef class Target:
    def __cinit__(self, Socket socket not None, bytes host, scope, port, bytes source):
        if len(host) != 16 or len(source) != 16:
            raise ValueError("a host has 16 bytes")
        cdef bint is_ipv4 = host.startswith(MAPPED_PREFIX)
        self.socket = socket
        self.has_source = any(source) and source.startswith(MAPPED_PREFIX) == is_ipv4
        memcpy(self.source, <const char *>source, 16)
        if is_ipv4:  # a dual socket takes IPv4's own forms too
            self.name.v4.sin_family, self.name.v4.sin_port = AF_INET, htons(port)
            memcpy(&self.name.v4.sin_addr, <const char *>host + 12, 4)
        else:
            self.name.v6.sin6_family, self.name.v6.sin6_port = AF_INET6, htons(port)
            self.name.v6.sin6_scope_id = scope
            memcpy(&self.name.v6.sin6_addr, <const char *>host, 16)


# Sending


cdef void add_ancillary(msghdr *message, int level, int kind, void *data, size_t size) noexcept nogil:
    cdef cmsghdr *header = <cmsghdr *>(<uint8_t *>message.msg_control + message.msg_controllen)
    header.cmsg_level, header.cmsg_type, header.cmsg_len = level, kind, CMSG_LEN(size)
    memcpy(CMSG_DATA(header), data, size)
    message.msg_controllen += CMSG_SPACE(size)


cdef void describe(Send *send, msghdr *message, Ancillary *ancillary) noexcept nogil:
    cdef bint is_ipv4 = send.name.v4.sin_family == AF_INET
    cdef int level = IPPROTO_IP if is_ipv4 else IPPROTO_IPV6
    cdef in_pktinfo source
    cdef in6_pktinfo source6
    cdef uint16_t segment_bytes = send.segment_bytes
    memset(message, 0, sizeof(msghdr))
    memset(ancillary, 0, sizeof(Ancillary))
    message.msg_name, message.msg_control = send.name, ancillary
    message.msg_namelen = sizeof(sockaddr_in) if is_ipv4 else sizeof(sockaddr_in6)
    message.msg_iov, message.msg_iovlen = send.pieces, send.piece_count
    if send.source and is_ipv4:
        memset(&source, 0, sizeof(source))
        memcpy(&source.ipi_spec_dst, send.source + 12, 4)
        add_ancillary(message, level, IP_PKTINFO, &source, sizeof(source))
    elif send.source:
        memset(&source6, 0, sizeof(source6))
        memcpy(&source6.ipi6_addr, send.source, 16)
        add_ancillary(message, level, IPV6_PKTINFO, &source6, sizeof(source6))
    if send.tos:
        add_ancillary(message, level, IP_TOS if is_ipv4 else IPV6_TCLASS, &send.tos, sizeof(int))
    if send.segments > 1:
        add_ancillary(message, IPPROTO_UDP, UDP_SEGMENT, &segment_bytes, sizeof(segment_bytes))


cdef int try_send(Send *send) noexcept nogil:
    """Returns errno, or 0."""
    cdef msghdr message
    cdef Ancillary ancillary
    describe(send, &message, &ancillary)
    return errno if sendmsg(send.fd, &message, 0) < 0 else 0


@cython.final
cdef class Outbox:
    def __cinit__(self, on_refusal):
        self._arena, self._room = arena(OUTBOX_BYTES), Buffer()
        self._targets, self._on_refusal = [], on_refusal

    cpdef Buffer reserve(self, int64_t size):
        if self._count == MAX_SENDS or self._used + size > OUTBOX_BYTES:
            self.flush()
        self._room.view(self._arena, self._used, self._used + size)
        self._room.size = 0
        return self._room

    cpdef bint send(self, Target target, int tos, bint may_batch, bint is_urgent, bint is_bulk) except -1:
        cdef uint8_t *datagram = self._arena.data + self._used
        cdef int64_t at, size = self._room.size
        cdef Send *send = NULL
        cdef iovec *last
        if self._room.data != datagram or self._count == MAX_SENDS:
            raise ValueError("no room was reserved")
        self._used += size
        if may_batch and self.uses_gso:
            # Only a target's latest send may grow: an earlier one would let this datagram overtake.
            for at in range(self._count - 1, -1, -1):
                if self._sends[at].target == <PyObject *>target:
                    send = &self._sends[at]
                    break
        if (
            send
            and send.may_batch and send.tos == tos and send.is_bulk == is_bulk
            and send.segments < MAX_SEGMENTS and send.size + size <= MAX_SEND_BYTES
            and size <= send.segment_bytes and send.size == send.segments * send.segment_bytes
        ):
            last = &send.pieces[send.piece_count - 1]
            if <uint8_t *>last.iov_base + last.iov_len == datagram:
                last.iov_len += size
            else:
                send.pieces[send.piece_count] = iovec(datagram, size)
                send.piece_count += 1
            send.segments, send.size = send.segments + 1, send.size + size
            return True
        self._targets.append(target)  # the send points into it
        send = &self._sends[self._count]
        self._count += 1
        send.target, send.name = <PyObject *>target, &target.name
        send.source = &target.source[0] if target.has_source else NULL
        send.fd, send.buffer_bytes = target.socket.fd, target.socket.buffer_bytes
        send.tos, send.may_batch, send.is_urgent, send.is_bulk = tos, may_batch, is_urgent, is_bulk
        send.segment_bytes = send.size = size
        send.segments = send.piece_count = 1
        send.pieces[0] = iovec(datagram, size)
        return False

    cpdef flush(self):
        cdef Send *send = self._sends
        cdef Send *end = send + self._count
        cdef int64_t count
        if not self._count:
            return
        with nogil:
            while send < end:
                count = 0
                while self.uses_mmsg and send + count < end:
                    if send[count].fd != send.fd or send[count].is_urgent:
                        break
                    count += 1
                if count > 1:
                    self._send_together(send, count)
                else:
                    self._send_alone(send)
                send += max(count, 1)
        self._count = self._used = 0
        del self._targets[:]

    cdef void _send_alone(self, Send *send) noexcept nogil:
        if send.is_urgent:
            set_option(send.fd, SO_PRIORITY, URGENT_PRIORITY)
        self._recover(send, try_send(send))
        if send.is_urgent:
            set_option(send.fd, SO_PRIORITY, 0)

    cdef void _send_together(self, Send *sends, int64_t count) noexcept nogil:
        cdef mmsghdr messages[MAX_SENDS]
        cdef Ancillary ancillaries[MAX_SENDS]
        cdef int64_t at, sent
        for at in range(count):
            describe(&sends[at], &messages[at].msg_hdr, &ancillaries[at])
        at = 0
        while at < count:
            sent = sendmmsg(sends.fd, messages + at, count - at, 0)
            if sent <= 0 and errno == ENOSYS:
                if self.uses_mmsg:
                    self.uses_mmsg = False
                    with gil:
                        self._on_refusal("mmsg", ENOSYS)
                self._send_alone(&sends[at])
            elif sent <= 0:
                self._recover(&sends[at], errno)
            at += max(sent, 1)

    cdef int64_t _recover(self, Send *send, int error) noexcept nogil:
        """Try what may still work after a send has failed. Returns how many datagrams were lost."""
        cdef Send unbound
        cdef int64_t lost
        if error == EAGAIN and not send.is_bulk:
            set_send_buffer(send.fd, send.buffer_bytes)
            error = try_send(send)
            set_send_buffer(send.fd, send.buffer_bytes // 2)
        if not error:
            return 0
        if send.source and error in (EINVAL, ENETUNREACH, EADDRNOTAVAIL):  # it may be gone
            unbound = send[0]
            unbound.source = NULL
            if send.segments == 1:
                return self._recover(&unbound, try_send(&unbound))
            if not try_send(&unbound):
                return 0
        if send.segments > 1 and error in (EIO, EINVAL, EMSGSIZE):
            lost = self._send_singly(send)
            if not lost and self.uses_gso:  # if single ones fail too, the fault is not the offload's
                self.uses_gso = False
                with gil:
                    self._on_refusal("udp_gso", error)
            return lost
        if error == EAGAIN:
            self.buffer_full += send.segments
        elif error == EMSGSIZE:
            self.over_mtu += send.segments
        else:
            self.failed += send.segments
        return send.segments

    cdef int64_t _send_singly(self, Send *send) noexcept nogil:
        cdef Send single = send[0]
        cdef int64_t number, size, left, lost = 0
        cdef uint8_t *data
        single.segments = single.piece_count = 1
        for number in range(send.piece_count):
            data, left = <uint8_t *>send.pieces[number].iov_base, send.pieces[number].iov_len
            while left:
                size = min(send.segment_bytes, left)
                single.pieces[0] = iovec(data, size)
                lost += self._recover(&single, try_send(&single))
                data, left = data + size, left - size
        return lost


# Receiving


cdef inline void put_mapped(uint8_t *host, const void *ipv4) noexcept:
    host[10] = host[11] = 0xFF
    memcpy(host + 12, ipv4, 4)


@cython.final
cdef class Inbox:
    def __cinit__(self, on_refusal):
        self._arena, self._on_refusal = arena(RECEIVES * SLOT_BYTES), on_refusal
        self.message, self.addresses = Buffer(), bytes(ADDRESSES_BYTES)

    cpdef int64_t receive(self, Socket socket, int64_t most) except -1:
        cdef int64_t at, size, count = -1
        cdef int refusal = 0
        cdef msghdr *message
        most = min(most, <int64_t>RECEIVES)
        with nogil:
            for at in range(most):
                self._slots[at] = iovec(self._arena.data + at * SLOT_BYTES, SLOT_BYTES)
                message = &self._messages[at].msg_hdr
                message.msg_name, message.msg_namelen = &self._names[at], sizeof(Name)
                message.msg_iov, message.msg_iovlen = &self._slots[at], 1
                message.msg_control = &self._ancillaries[at]
                message.msg_controllen = sizeof(Ancillary)
            if self.uses_mmsg:
                count = recvmmsg(socket.fd, self._messages, most, 0, NULL)
                if count < 0 and errno in (ENOSYS, EPERM):
                    self.uses_mmsg, refusal = False, errno
            count = max(count, 0)
            while not self.uses_mmsg and count < most:
                size = recvmsg(socket.fd, &self._messages[count].msg_hdr, 0)
                if size < 0:
                    break
                self._messages[count].msg_len, count = size, count + 1
        self._count, self._taken, self.size = count, 0, 0
        for at in range(count):
            self.size += self._messages[at].msg_len
        if refusal:
            self._on_refusal("mmsg", refusal)
        return count

    cpdef bint next_message(self) except -1:
        if self._taken == self._count:
            return False
        self._begin(&self._messages[self._taken])
        self._taken += 1
        return True

    cdef _begin(self, mmsghdr *message):
        cdef uint8_t addresses[ADDRESSES_BYTES]
        cdef Name *name = <Name *>message.msg_hdr.msg_name
        cdef cmsghdr *item = CMSG_FIRSTHDR(&message.msg_hdr)
        cdef int merged_bytes = 0
        memset(addresses, 0, ADDRESSES_BYTES)
        memcpy(addresses + 20, &name.v4.sin_port, 2)
        if name.v4.sin_family == AF_INET:
            put_mapped(addresses, &name.v4.sin_addr)
        else:
            memcpy(addresses, &name.v6.sin6_addr, 16)
            store32(addresses + 16, name.v6.sin6_scope_id)
        self.tos = 0
        while item:
            if item.cmsg_level == IPPROTO_IPV6 and item.cmsg_type == IPV6_PKTINFO:
                memcpy(addresses + 22, &(<in6_pktinfo *>CMSG_DATA(item)).ipi6_addr, 16)
            elif item.cmsg_level == IPPROTO_IP and item.cmsg_type == IP_PKTINFO:
                put_mapped(addresses + 22, &(<in_pktinfo *>CMSG_DATA(item)).ipi_addr)
            elif item.cmsg_level == IPPROTO_IP and item.cmsg_type == IP_TOS:
                self.tos = CMSG_DATA(item)[0]
            elif item.cmsg_level == IPPROTO_IPV6 and item.cmsg_type == IPV6_TCLASS:
                memcpy(&self.tos, CMSG_DATA(item), sizeof(int))
            elif item.cmsg_level == IPPROTO_UDP and item.cmsg_type == UDP_GRO:
                memcpy(&merged_bytes, CMSG_DATA(item), sizeof(int))
            item = CMSG_NXTHDR(&message.msg_hdr, item)
        if memcmp(addresses, <const char *>self.addresses, ADDRESSES_BYTES):
            self.addresses = addresses[:ADDRESSES_BYTES]
        cdef int64_t start = <uint8_t *>message.msg_hdr.msg_iov.iov_base - self._arena.data
        self.message.view(self._arena, start, start + message.msg_len)
        self.datagram_bytes = merged_bytes if merged_bytes > 0 else message.msg_len
