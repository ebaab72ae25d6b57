cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.output cimport Ends
from cpnd.native.buffer cimport Buffer, allocate, buffer_of

cdef int64_t FULL_BATCH_BYTES


@cython.final
cdef class Stream(Ends):
    cdef readonly object socket
    cdef readonly Buffer datagram
    cdef Buffer _batch, _received
    cdef int64_t _count, _dropped, _at, _most_bytes, _sent_bytes
    cdef double _sent_since

    cpdef bint add(self, Buffer datagram) except -1
    cpdef int64_t flush(self) except? -1
    cdef _send(self, Buffer batch)
    cpdef bint receive(self) except -1
    @cython.locals(start=int64_t, size=int64_t)
    cpdef bint next_datagram(self) except -1
