cimport cython
from libc.string cimport memcmp, memcpy, memset

from cpnd.native.buffer cimport Buffer, load16, load32, store16, store32
from cpnd.native.checksum cimport add_bytes, add_words, fold, store_checksum


cdef extern from "<arpa/inet.h>" nogil:
    uint16_t htons(uint16_t)

cdef enum:
    GSO_UDP = 5  # older headers lack VIRTIO_NET_HDR_GSO_UDP_L4
    MAX_SEGMENTS = 64
    TCP = 6
    UDP = 17
    # The headers' sizes, and where their fields stand.
    IPV4_BYTES = 20, IPV4_LENGTH = 2, IPV4_ID = 4, IPV4_FRAGMENT = 6, IPV4_PROTOCOL = 9
    IPV4_CHECKSUM = 10, IPV4_SOURCE = 12
    IPV6_BYTES = 40, IPV6_LENGTH = 4, IPV6_NEXT = 6, IPV6_SOURCE = 8
    TCP_BYTES = 20, TCP_SEQUENCE = 4, TCP_ACK_NUMBER = 8, TCP_OFFSET = 12, TCP_FLAGS = 13
    TCP_WINDOW = 14, TCP_CHECKSUM = 16, TCP_URGENT = 18
    UDP_BYTES = 8, UDP_LENGTH = 4, UDP_CHECKSUM = 6
    DONT_FRAGMENT = 0x40, FIN = 0x01, PSH = 0x08, ACK = 0x10, CWR = 0x80


cdef Layout layout_of(const uint8_t *packet, int64_t size) noexcept nogil:
    """Its `data_at` is 0 unless this is a whole packet of TCP or UDP, with some data."""
    cdef Layout layout = Layout(0, 0, False, False)
    cdef int64_t at, protocol, header = UDP_BYTES
    if size >= IPV4_BYTES and packet[0] >> 4 == 4:
        layout.is_ipv4, at, protocol = True, 4 * (packet[0] & 15), packet[IPV4_PROTOCOL]
        if at < IPV4_BYTES or load16(packet + IPV4_FRAGMENT) & 0x3FFF:
            return layout
        if load16(packet + IPV4_LENGTH) != size:
            return layout
    elif size >= IPV6_BYTES and packet[0] >> 4 == 6:
        at, protocol = IPV6_BYTES, packet[IPV6_NEXT]
        if load16(packet + IPV6_LENGTH) != size - IPV6_BYTES:
            return layout
        while protocol in (0, 43, 60) and at + 8 <= size:  # hop-by-hop, routing, destination
            at, protocol = at + 8 + 8 * packet[at + 1], packet[at]
    else:
        return layout
    layout.transport_at, layout.is_tcp = at, protocol == TCP
    if layout.is_tcp and at + TCP_BYTES <= size and packet[at + TCP_OFFSET] >> 4 >= 5:
        header = 4 * (packet[at + TCP_OFFSET] >> 4)
    elif protocol != UDP:
        return layout
    if at + header < size:
        layout.data_at = at + header
    return layout


cdef inline bint is_plain(Layout *layout) noexcept nogil:
    return layout.transport_at == (IPV4_BYTES if layout.is_ipv4 else IPV6_BYTES)


cdef inline int64_t checksum_offset(Layout *layout) noexcept nogil:
    return TCP_CHECKSUM if layout.is_tcp else UDP_CHECKSUM


cdef uint64_t pseudo_sum(Layout *layout, const uint8_t *packet, int64_t length) noexcept nogil:
    cdef uint64_t total = <uint64_t>htons(TCP if layout.is_tcp else UDP) + htons(length)
    if layout.is_ipv4:
        return add_words(total, packet + IPV4_SOURCE, 8)
    return add_words(total, packet + IPV6_SOURCE, 32)


cdef void set_size(Layout *layout, uint8_t *packet, int64_t size) noexcept nogil:
    if layout.is_ipv4:
        store16(packet + IPV4_LENGTH, size)
        store16(packet + IPV4_CHECKSUM, 0)
        store_checksum(packet + IPV4_CHECKSUM, add_words(0, packet, layout.transport_at))
    else:
        store16(packet + IPV6_LENGTH, size - IPV6_BYTES)
    if not layout.is_tcp:
        store16(packet + layout.transport_at + UDP_LENGTH, size - layout.transport_at)


cdef void store_nonzero_checksum(uint8_t *field, uint64_t total) noexcept nogil:
    """In UDP a checksum of 0 means none. Its other form, all ones, is right for any protocol."""
    store_checksum(field, total)
    if not load16(field):
        store16(field, 0xFFFF)


cdef bint finish_checksum(virtio_net_hdr *virtio, uint8_t *packet, int64_t size) noexcept nogil:
    """The field already holds the sum of the pseudo-header."""
    cdef int64_t start = virtio.csum_start, field = start + virtio.csum_offset
    if field + 2 > size:
        return False
    store_nonzero_checksum(packet + field, add_bytes(0, packet + start, size - start))
    return True


# Cutting


cdef bint begin_cutting(
    Cutter *cutter, virtio_net_hdr *virtio, uint8_t *run, int64_t size
) noexcept nogil:
    # The kernel's `hdr_len` is not to be trusted for forwarded traffic.
    cdef Layout layout = layout_of(run, size)
    if not 0 < layout.data_at <= MAX_HEADERS_BYTES or not virtio.gso_size:
        return False
    if layout.is_tcp == (virtio.gso_type == GSO_UDP):
        return False
    cdef int64_t field = layout.transport_at + checksum_offset(&layout)
    if layout.is_ipv4 or is_plain(&layout):
        cutter.pseudo = pseudo_sum(&layout, run, 0)
    else:  # a routing header may hide the final destination, so start from the kernel's own sum
        cutter.pseudo = add_bytes(<uint16_t>~htons(size - layout.transport_at), run + field, 2)
    memcpy(cutter.headers, run, layout.data_at)
    store16(cutter.headers + field, 0)
    cutter.layout, cutter.run, cutter.size = layout, run, size
    cutter.step, cutter.at, cutter.number = virtio.gso_size, 0, 0
    return True


cdef int64_t cut(Cutter *cutter, uint8_t **segment) noexcept nogil:
    """The next segment's size, or 0. Its headers overwrite the end of the segment before."""
    cdef Layout *layout = &cutter.layout
    cdef int64_t at = cutter.at, size = min(layout.data_at + cutter.step, cutter.size - at)
    if size <= layout.data_at:
        return 0
    cdef uint8_t *packet = cutter.run + at
    cdef uint8_t *transport = packet + layout.transport_at
    cdef int64_t carried = size - layout.transport_at
    memcpy(packet, cutter.headers, layout.data_at)
    if layout.is_ipv4:
        store16(packet + IPV4_ID, load16(cutter.headers + IPV4_ID) + cutter.number)
    set_size(layout, packet, size)
    if layout.is_tcp:
        store32(transport + TCP_SEQUENCE, load32(transport + TCP_SEQUENCE) + at)
        if at + size < cutter.size:
            transport[TCP_FLAGS] &= ~(FIN | PSH)
        if at:
            transport[TCP_FLAGS] &= ~CWR
    cdef uint64_t total = add_bytes(cutter.pseudo + htons(carried), transport, carried)
    if layout.is_tcp:
        store_checksum(transport + TCP_CHECKSUM, total)
    else:
        store_nonzero_checksum(transport + UDP_CHECKSUM, total)
    cutter.at, cutter.number, segment[0] = at + cutter.step, cutter.number + 1, packet
    return size


@cython.final
cdef class Segments:
    def __cinit__(self):
        self.packet = Buffer()

    cdef bint begin(self, virtio_net_hdr *virtio, Buffer arena, int64_t start, int64_t size) except -1:
        """Make the first packet of what a TUN device gave. False if that is malformed."""
        self.left = self.left_bytes = 0
        if not virtio.gso_type:
            self.packet.view(arena, start, start + size)
            is_unfinished = virtio.flags & VIRTIO_NET_HDR_F_NEEDS_CSUM
            return not is_unfinished or finish_checksum(virtio, self.packet.data, size)
        arena.check(start, size)
        if not begin_cutting(&self._cutter, virtio, arena.data + start, size):
            return False
        cdef int64_t data_bytes = size - self._cutter.layout.data_at
        self._arena, self.left = arena, (data_bytes + virtio.gso_size - 1) // virtio.gso_size
        self.left_bytes = data_bytes + self.left * self._cutter.layout.data_at
        return self.advance()

    cpdef bint advance(self) except -1:
        if not self.left:
            return False
        cdef uint8_t *segment = self._arena.data
        cdef int64_t size = cut(&self._cutter, &segment), start = segment - self._arena.data
        self.packet.view(self._arena, start, start + size)
        self.left, self.left_bytes = self.left - 1, self.left_bytes - size
        return True


# Merging


cdef inline bint same(const uint8_t *a, const uint8_t *b, int64_t start, int64_t end) noexcept nogil:
    return not memcmp(a + start, b + start, end - start)


cdef Layout mergeable_layout(const uint8_t *packet, int64_t size, bint with_udp) noexcept nogil:
    """Its `data_at` is 0 if the packet must be written alone."""
    cdef Layout layout = layout_of(packet, size)
    cdef const uint8_t *transport = packet
    if layout.data_at and is_plain(&layout):
        transport += layout.transport_at
        if layout.is_tcp:
            if transport[TCP_FLAGS] & ~PSH == ACK:
                return layout
        elif with_udp and load16(transport + UDP_CHECKSUM):
            if load16(transport + UDP_LENGTH) == size - layout.transport_at:
                return layout
    layout.data_at = 0
    return layout


cdef bint is_same_flow(Run *run, Layout *layout, const uint8_t *packet) noexcept nogil:
    """Or whether it may be: a run that nothing can join counts by its addresses alone."""
    cdef int64_t ports = 4 if run.layout.data_at else 0
    if run.size < layout.transport_at or run.data[0] >> 4 != packet[0] >> 4:
        return False
    if ports and run.layout.is_tcp != layout.is_tcp:
        return False
    if layout.is_ipv4:
        return same(run.data, packet, IPV4_SOURCE, IPV4_BYTES + ports)
    return same(run.data, packet, IPV6_SOURCE, IPV6_BYTES + ports)


cdef bint has_valid_checksums(Layout *layout, const uint8_t *packet, int64_t size) noexcept nogil:
    """The kernel does not check a run, so merging would make a damaged packet look sound."""
    cdef int64_t carried = size - layout.transport_at
    cdef uint64_t pseudo = pseudo_sum(layout, packet, carried)
    if fold(add_bytes(pseudo, packet + layout.transport_at, carried)) != 0xFFFF:
        return False
    return not layout.is_ipv4 or fold(add_words(0, packet, IPV4_BYTES)) == 0xFFFF


cdef bint continues_ip(Run *run, const uint8_t *packet) noexcept nogil:
    cdef const uint8_t *first = run.data
    if not run.layout.is_ipv4:
        return same(first, packet, 0, IPV6_LENGTH) and same(first, packet, IPV6_NEXT, IPV6_SOURCE)
    if not same(first, packet, 0, IPV4_LENGTH):
        return False
    # Cutting the run again numbers its packets in sequence. That matters if they may be fragmented.
    return same(first, packet, IPV4_FRAGMENT, IPV4_CHECKSUM) and (
        first[IPV4_FRAGMENT] & DONT_FRAGMENT
        or load16(packet + IPV4_ID) == (load16(first + IPV4_ID) + run.count) & 0xFFFF
    )


cdef bint continues_tcp(Run *run, const uint8_t *tcp) noexcept nogil:
    cdef const uint8_t *first = run.data + run.layout.transport_at
    cdef unsigned int expected = load32(first + TCP_SEQUENCE) + run.size - run.layout.data_at
    return (
        not first[TCP_FLAGS] & PSH
        and load32(tcp + TCP_SEQUENCE) == expected
        and same(first, tcp, TCP_ACK_NUMBER, TCP_FLAGS)
        and same(first, tcp, TCP_WINDOW, TCP_CHECKSUM)
        and same(first, tcp, TCP_URGENT, run.layout.data_at - run.layout.transport_at)
    )


cdef bint merge(Run *run, Layout *layout, const uint8_t *packet, int64_t size) noexcept nogil:
    """Add a packet of the run's flow, if it is the next segment. The run has MAX_RUN_BYTES."""
    cdef int64_t data_at = layout.data_at, flags_at = layout.transport_at + TCP_FLAGS
    if (
        run.layout.data_at != data_at
        or run.count == MAX_SEGMENTS
        or size > run.first_size
        or run.size != data_at + run.count * (run.first_size - data_at)
        or run.size + size - data_at > MAX_RUN_BYTES
        or not continues_ip(run, packet)
        or (layout.is_tcp and not continues_tcp(run, packet + layout.transport_at))
        or not has_valid_checksums(layout, packet, size)
        or (run.count == 1 and not has_valid_checksums(layout, run.data, run.size))
    ):
        return False
    memcpy(run.data + run.size, packet + data_at, size - data_at)
    if layout.is_tcp:
        run.data[flags_at] = packet[flags_at]
    run.size, run.count = run.size + size - data_at, run.count + 1
    return True


cdef virtio_net_hdr finish_merging(Run *run) noexcept nogil:
    """Mend the first packet's headers to stand for all, and describe the run to the kernel."""
    cdef virtio_net_hdr virtio
    cdef Layout *layout = &run.layout
    cdef uint16_t pseudo
    memset(&virtio, 0, sizeof(virtio))
    if run.count > 1:
        virtio.flags, virtio.gso_type = VIRTIO_NET_HDR_F_NEEDS_CSUM, GSO_UDP
        if layout.is_tcp:
            virtio.gso_type = VIRTIO_NET_HDR_GSO_TCPV4 if layout.is_ipv4 else VIRTIO_NET_HDR_GSO_TCPV6
        virtio.hdr_len, virtio.gso_size = layout.data_at, run.first_size - layout.data_at
        virtio.csum_start, virtio.csum_offset = layout.transport_at, checksum_offset(layout)
        set_size(layout, run.data, run.size)
        pseudo = fold(pseudo_sum(layout, run.data, run.size - layout.transport_at))
        memcpy(run.data + virtio.csum_start + virtio.csum_offset, &pseudo, 2)
    return virtio
