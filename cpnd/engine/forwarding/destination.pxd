cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.context cimport Context
from cpnd.engine.forwarding.peers cimport Peers
from cpnd.engine.forwarding.run cimport Run
from cpnd.engine.ip.delivery cimport Delivery
from cpnd.engine.ip.header cimport mark_congestion
from cpnd.engine.linklayer.resequencer cimport Resequencer
from cpnd.engine.links.link cimport Link
from cpnd.engine.links.session cimport Session
from cpnd.engine.table cimport Table
from cpnd.native.buffer cimport Buffer

cdef int64_t HOPS_OFFSET, INITIATION, MAX_HANDSHAKE_BYTES, MAX_INDEX, PAYLOAD_HEADER_BYTES
cdef int64_t PAYLOAD_OVERHEAD, RESPONSE, SOURCE_OFFSET, TAG_BYTES, TAG_OFFSET, TRANSPORT
cdef int64_t TRIMMED_BYTES


@cython.final
cdef class Destination:
    cdef Context _context
    cdef Peers _peers
    cdef Delivery _delivery
    cdef Table sessions

    cdef receive(self, int64_t source, Buffer payload, Buffer header)
    cdef receive_data(self, Link link, Buffer header, Buffer payload)
    cdef bint receive_protected(
        self, Link link, Buffer header, Buffer payload, int64_t distance, double ttl_s, bint is_ce
    ) except -1
    @cython.locals(count=int64_t)
    cdef int64_t receive_in_order(self, Buffer header, Run run) except -1
    cdef bint _open_data(self, Link link, int64_t source, Buffer payload, Buffer header) except -1
    @cython.locals(session=Session)
    cdef Session _session_of(self, int64_t source, Buffer payload)
    @cython.locals(session=Session)
    cdef bint _open(self, int64_t source, Buffer payload, Buffer header) except -1
    cdef _report_handshake(self, int64_t source, Buffer payload, Buffer header)
    cdef _report_unknown_session(self, int64_t source, Buffer header)
