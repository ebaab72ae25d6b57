cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.core cimport Engine
from cpnd.engine.output cimport Ends, Output
from cpnd.native.buffer cimport Buffer, buffer_of
from cpnlab.sim.clock cimport Clock
from cpnlab.sim.wire cimport Wire

cdef int64_t URGENT, OUTER_BYTES


cdef class Host(Output):
    cdef readonly Clock _clock
    cdef public object name, on_packet, intercept, wires, node
    cdef public bint running
    cdef public double stalled_until
    cdef readonly Engine engine
    cdef object _listener, _events, _ga, _earlier_bytes
    cdef list _packets
    cdef double _wake_at, _tick_at
    cdef bint _ga_running

    cpdef double clock(self)
    cpdef end_turn(self)
    cpdef bint send(self, Buffer datagram, Ends ends, int64_t priority, int64_t tos, bint is_bulk)
    @cython.locals(wire=Wire)
    cpdef datagram(self, bytes data, tuple remote, bint is_urgent)
    cpdef deliver(self, Buffer packet)
    cpdef report(self, event)
    cdef _after_engine(self)
    cdef _hand_over_packets(self)
    cpdef send_packet(self, bytes packet)
    @cython.locals(deadline=double)
    cpdef settle(self)


@cython.final
cdef class _Socket:
    cdef Host _host
    cdef Ends _ends
