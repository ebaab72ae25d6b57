cimport cython
from libc.stdint cimport int64_t

from cpnd.native.buffer cimport Buffer

cdef int64_t CLASS_OFFSET, FLAGS_OFFSET, FRAME_OVERHEAD, POSITION_OFFSET, PROMPT, SOURCE_OFFSET
cdef int64_t TRAILER_BYTES, TRIMMED_BYTES, CODED, BARE_ACK, BULK, LIGHT, PACKET_OVERHEAD_BYTES
cdef double TTL_UNIT_S


@cython.final
cdef class Packet:
    cdef Buffer route, payload, tcp_header
    cdef int64_t flags, position, class_id, marks, distance, size, count, stride
    cdef double expires_at, queued_at
    cdef bint is_copied, has_replaced

    cdef fill(self, Buffer route, Buffer payload, int64_t marks, int64_t distance, double expires_at)
    cdef divide(self, int64_t count, int64_t stride)
    cdef Packet part(self, int64_t start, int64_t end)
    @cython.locals(ttl=int64_t)
    cdef write_header(self, Buffer body, int64_t number, double now, int64_t link_flags)
    cdef int64_t counter(self)
    cdef int64_t memory_bytes(self)
    cdef bint is_stream(self)
    cdef bint is_light(self)
    cdef bint is_trimmed(self)
    cdef trim(self)
    cdef bint is_followed_by(self, Packet other)


@cython.locals(packet=Packet)
cpdef Packet new_packet(
    Buffer route, Buffer payload, int64_t marks, int64_t distance, double expires_at
)
