cimport cython
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint64_t

from cpnd.native.buffer cimport Buffer

cdef extern from "<linux/virtio_net.h>":
    struct virtio_net_hdr:
        uint8_t flags, gso_type
        uint16_t hdr_len, gso_size, csum_start, csum_offset
    enum:
        VIRTIO_NET_HDR_F_NEEDS_CSUM, VIRTIO_NET_HDR_GSO_TCPV4, VIRTIO_NET_HDR_GSO_TCPV6

cdef enum:
    MAX_HEADERS_BYTES = 512
    MAX_RUN_BYTES = 65535

cdef struct Layout:
    int64_t transport_at, data_at
    bint is_ipv4, is_tcp

cdef struct Cutter:
    Layout layout
    uint8_t *run
    int64_t size, step, at, number
    uint64_t pseudo
    uint8_t headers[MAX_HEADERS_BYTES]

cdef struct Run:
    Layout layout  # its `data_at` is 0 if nothing can join it
    uint8_t *data
    int64_t size, first_size, count


@cython.final
cdef class Segments:
    cdef readonly Buffer packet
    cdef readonly int64_t left, left_bytes
    cdef Buffer _arena
    cdef Cutter _cutter

    cdef bint begin(self, virtio_net_hdr *virtio, Buffer arena, int64_t start, int64_t size) except -1
    cpdef bint advance(self) except -1


cdef bint begin_cutting(
    Cutter *cutter, virtio_net_hdr *virtio, uint8_t *run, int64_t size
) noexcept nogil
cdef int64_t cut(Cutter *cutter, uint8_t **segment) noexcept nogil
cdef Layout mergeable_layout(const uint8_t *packet, int64_t size, bint with_udp) noexcept nogil
cdef bint is_same_flow(Run *run, Layout *layout, const uint8_t *packet) noexcept nogil
cdef bint merge(Run *run, Layout *layout, const uint8_t *packet, int64_t size) noexcept nogil
cdef virtio_net_hdr finish_merging(Run *run) noexcept nogil
