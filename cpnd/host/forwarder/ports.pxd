cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.output cimport Ends
from cpnd.native.udp cimport Socket, Target

cdef int64_t CHECK_EVERY_BYTES, DATAGRAM_COST_BYTES, MAX_RECEIVES


@cython.final
cdef class UdpEnds(Ends):
    cdef Target _target
    cdef dict _ports

    cdef Target target_among(self, dict ports)


@cython.final
cdef class Port:
    cdef readonly object socket, number
    cdef readonly Socket native
    cdef int64_t receives, _unchecked_bytes
    cdef dict _senders

    cdef bint is_behind(self) except -1
    cdef count_read(self, int64_t messages, int64_t size)
    cdef UdpEnds ends_of(self, bytes addresses)
