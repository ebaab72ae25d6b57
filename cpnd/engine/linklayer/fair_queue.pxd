cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.linklayer.packet cimport Packet
from cpnd.engine.table cimport Table

cdef int64_t FLOW_MASK, SPARE_HAS_ROOM, QUANTUM_BYTES
cdef double INTERVAL_S


@cython.final
cdef class FlowQueue:
    cdef object packets
    cdef int64_t size, deficit, _signals
    cdef bint is_listed
    cdef Packet skipped
    cdef double _signal_at, _signalled_at

    cdef bint is_due_a_signal(self, Packet packet, double target_s, double round_trip_s, double now) except -1


@cython.final
cdef class FairQueue:
    cdef int64_t size
    cdef Table _flows
    cdef list _new, _old

    @cython.locals(flow=FlowQueue)
    cdef FlowQueue waiting_flow(self, int64_t marks)
    @cython.locals(flow=FlowQueue)
    cdef FlowQueue flow_of(self, Packet packet)
    cdef push(self, FlowQueue flow, Packet packet)
    @cython.locals(turn=list, flow=FlowQueue)
    cdef FlowQueue next_flow(self)
    cdef int64_t listed_count(self)
    cdef list listed(self)
    @cython.locals(longest=FlowQueue, flow=FlowQueue)
    cdef FlowQueue longest_flow(self)
    @cython.locals(packet=Packet)
    cdef Packet take(self, FlowQueue flow, int64_t place)
