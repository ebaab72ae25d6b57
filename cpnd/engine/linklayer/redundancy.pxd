cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.linklayer.fec cimport Encoder
from cpnd.engine.linklayer.model.line cimport Line
from cpnd.engine.linklayer.packet cimport Packet

cdef int64_t BARE_ACK, BULK, HOPS_OFFSET, LIGHT, MOVED, SPARE_HAS_ROOM, MAX_CODED_BYTES
cdef double MAX_RECEIPT_DELAY_S, OWN_QUEUE_S, MOST_BUSY, FOUND_AFTER, TRIES, MAX_SPAN_S, LOSSY_S
cdef double FULL_LINE_SHARE, MOST_DEBT_S, INFINITY


@cython.final
cdef class Redundancy:
    cdef bint is_on
    cdef Encoder encoder
    cdef double span_s, _lost_at, _paid_at

    cdef on_loss(self, int64_t number, Line line, double now)
    cdef on_parity(self, int64_t size, Line line, double now)
    cdef bint plan(self, Packet packet, Line line, double ttl_s, double now) except -1
    @cython.locals(is_full=bint)
    cdef bint _helps(self, Packet packet, Line line, double ttl_s, double now) except -1
