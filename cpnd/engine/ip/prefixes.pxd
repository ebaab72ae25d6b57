cimport cython
from libc.stdint cimport int64_t, uint64_t

from cpnd.engine.ip.header cimport Header
from cpnd.native.buffer cimport Buffer, buffer_of

cdef int64_t RANGE_BYTES


@cython.final
cdef class _Search:
    cdef Buffer _ipv4, _ipv6
    cdef int64_t _version, _owner
    cdef uint64_t _high, _low

    cdef int64_t owner(self, int64_t version, uint64_t high, uint64_t low) except -1
    @cython.locals(first=int64_t, end=int64_t, start_high=uint64_t)
    cdef int64_t _bisect(self, int64_t version, uint64_t high, uint64_t low) except -1


@cython.final
cdef class PrefixTable:
    cdef _Search _sources, _destinations

    cpdef int64_t of_source(self, Header header) except -1
    cpdef int64_t of_destination(self, Header header) except -1
