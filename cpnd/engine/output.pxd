from libc.stdint cimport int64_t

from cpnd.engine.ip.header cimport Header
from cpnd.native.buffer cimport Buffer, allocate


cdef class Ends:
    cdef readonly tuple remote, local
    cdef readonly int64_t outer_bytes


cdef class Output:
    cpdef double clock(self)
    cpdef begin_turn(self)
    cpdef end_turn(self)
    cpdef Ends ends_of(self, tuple remote, tuple local)
    cpdef Buffer reserve(self, int64_t size)
    cpdef bint send(self, Buffer datagram, Ends ends, int64_t priority, int64_t tos, bint is_bulk)
    cpdef stop_batching(self)
    cpdef bint is_own_datagram(self, Header header)
    cpdef deliver(self, Buffer packet)
    cpdef report(self, event)
