cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.context cimport Context
from cpnd.engine.linklayer.fair_queue cimport FairQueue, FlowQueue
from cpnd.engine.linklayer.packet cimport Packet
from cpnd.engine.linklayer.tcp_acks cimport supersedes

cdef int64_t MAX_QUEUED_BYTES, BARE_ACK, BULK, CONGESTED, ECN_MASK
cdef int64_t HAS_SPARE, MAX_DISTANCE, ALIKE_BYTES
cdef double STREAM_SHARE, ACK_SHARE, ACK_BURST_BYTES, FRAME_S, LEAST_QUEUE_BYTES, STALE_S
cdef double TARGET_S, TARGET_ROUNDS, BOUND_S, BOUND_ROUNDS


@cython.final
cdef class Backlog:
    cdef Context _context
    cdef FairQueue _streams, _acks, _bulk
    cdef int64_t size, marked, dropped
    cdef list trimmed
    cdef object urgent
    cdef double skipped_until
    cdef double _stream_credit, _ack_credit, _most_credit

    cdef FairQueue _tier_of(self, Packet packet)
    cdef bint holds(self, Packet packet) except -1
    cdef int64_t ahead_bytes(self, int64_t flags) except? -1
    @cython.locals(flow=FlowQueue, own=FlowQueue, place=int64_t)
    cdef push(self, Packet packet, double rate, double round_trip_s, double now)
    @cython.locals(skipped=Packet)
    cdef pass_over_skipped(self, Packet packet)
    cdef push_urgent(self, Packet packet)
    @cython.locals(packet=Packet)
    cdef Packet pop_urgent(self)
    @cython.locals(last=Packet)
    cdef _thin(self, FlowQueue flow, Packet ack)
    cdef _count(self, Packet packet, int64_t sign)
    cdef Packet _take(self, FairQueue tier, FlowQueue flow, int64_t place)
    @cython.locals(after=Packet)
    cdef _discard(self, FlowQueue flow, Packet packet, int64_t place, str reason, double now)
    cdef bint is_streams_turn(self, bint is_flooded) except -1
    cdef Packet pop(self, bint is_stream, double round_trip_s, double out_until, bint may_signal, double now)
    cdef _charge(self, FairQueue tier, int64_t size)
    @cython.locals(flow=FlowQueue)
    cdef list packets(self)
    @cython.locals(packet=Packet)
    cdef clear(self)


cdef _pass_over(Packet dropped, Packet after)
