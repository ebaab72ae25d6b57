cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.core cimport Engine
from cpnd.engine.ip.header cimport Header
from cpnd.engine.output cimport Ends, Output
from cpnd.host.forwarder.ports cimport UdpEnds
from cpnd.host.forwarder.streams cimport Stream
from cpnd.native.buffer cimport Buffer
from cpnd.native.tun cimport Writer
from cpnd.native.udp cimport Outbox
from cpnd.native.waiting cimport Alarm

cdef int64_t DATA, URGENT, UDP
cdef double ALARM_MARGIN_S


cdef class HostOutput(Output):
    cdef public Engine engine
    cdef readonly Outbox outbox
    cdef readonly Writer writer
    cdef readonly Alarm alarm
    cdef readonly object events
    cdef public dict ports, streams
    cdef list _unflushed
    cdef readonly int64_t unsendable, stream_full
    cdef double alarm_at
    cdef object _clock, _queue_up, _leave_queue, _acquire, _release
    cdef bint _has_events

    cpdef double clock(self)
    cpdef begin_turn(self)
    @cython.locals(stream=Stream)
    cpdef end_turn(self)
    cpdef Ends ends_of(self, tuple remote, tuple local)
    cpdef Buffer reserve(self, int64_t size)
    @cython.locals(udp=UdpEnds, stream=Stream)
    cpdef bint send(self, Buffer datagram, Ends ends, int64_t priority, int64_t tos, bint is_bulk)
    cpdef stop_batching(self)
    cpdef bint is_own_datagram(self, Header header)
    cpdef deliver(self, Buffer packet)
    cpdef report(self, event)
