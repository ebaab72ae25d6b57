cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.context cimport Context
from cpnd.engine.links.session cimport Session
from cpnd.engine.output cimport Ends
from cpnd.native.buffer cimport Buffer, allocate

cdef int64_t CONTROL, DATA, CLASS_OFFSET, DUMB, FRAGMENT, FRAGMENT_HEADER_BYTES, FRAME_OVERHEAD
cdef int64_t MAX_FRAME_BYTES, ROUTE_OFFSET, TAG_BYTES, BUNDLE, BUNDLE_BYTES


@cython.final
cdef class Link:
    cdef Context _context
    cdef int64_t hop, max_datagram, outer_bytes, expected, received, received_bytes, _fragment_id
    cdef int64_t _data_packets, _data_bytes, _control_packets, _control_bytes
    cdef bint is_up, is_watched
    cdef Session session
    cdef Ends ends

    cdef move_to(self, Ends ends)
    cdef counts(self)
    cdef send_control(self, Buffer body)
    cdef bint send_bundle(
        self, Buffer receipt, Buffer body, Buffer payload, int64_t priority, int64_t ecn
    ) except -1
    cdef bint send(self, Buffer body, Buffer payload, int64_t priority, int64_t ecn, bint is_whole) except -1
    @cython.locals(index=int64_t)
    cdef bint _send_fragments(
        self, Session session, Ends ends, Buffer body, Buffer payload, int64_t priority, int64_t tos
    ) except -1
    cdef bint _seal(
        self, Session session, Ends ends, Buffer body, Buffer payload, int64_t priority, int64_t tos
    ) except -1
    cdef _count(self, int64_t size, int64_t priority)
