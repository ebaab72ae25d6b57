cimport cython
from libc.stdint cimport int64_t

from cpnd.native.buffer cimport Buffer, allocate

cdef int64_t CODED, DUMB, FLAGS_OFFSET, PAYLOAD_OVERHEAD, PROTECTED, RETURNED, ROUTE_OFFSET
cdef int64_t TRAILER_BYTES, TRANSPORT, MAX_RUN, MAX_HEADER_BYTES


@cython.final
cdef class Run:
    cdef int64_t count, _number, _payload_bytes
    cdef Buffer _header
    cdef list _payloads

    cdef bint begin(self, Buffer header, Buffer payload) except -1
    cdef bint extend(self, Buffer header, Buffer payload) except -1
    cdef bint _add(self, Buffer payload) except -1
    cdef Buffer header(self, int64_t index)
    cdef Buffer payload(self, int64_t index)
    @cython.locals(index=int64_t)
    cdef Buffer joined(self, int64_t start)
