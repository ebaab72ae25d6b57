cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.context cimport Context
from cpnd.engine.ip.header cimport Header
from cpnd.native.buffer cimport Buffer

cdef double MAX_REPORTS


cdef class Judge:
    cdef bint admits(self, Header header, Buffer packet, int64_t way, int64_t peer, double now) except -1


@cython.final
cdef class Gate:
    cdef Context _context
    cdef int64_t _way
    cdef Judge judge
    cdef object fragments
    cdef double _reported_until

    cdef bint holds_fragment(self, Header header, Buffer packet, bint needs_ports) except -1
    cdef bint admits(self, Header header, Buffer packet, int64_t peer) except -1
