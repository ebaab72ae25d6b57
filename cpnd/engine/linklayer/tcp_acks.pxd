cimport cython
from libc.stdint cimport int64_t

from cpnd.native.buffer cimport Buffer

cdef int64_t ACK_AT, FLAGS_AT, OPTIONS_AT, END, NO_OPERATION, SACK, TIMESTAMPS, BLOCK_BYTES, UNKNOWN
cdef int64_t WORD


@cython.locals(index=int64_t)
cpdef bint supersedes(Buffer later, Buffer earlier) except -1
@cython.locals(ahead=int64_t)
cdef int64_t _past(int64_t number, int64_t base) except? -1
@cython.locals(at=int64_t, found=int64_t, length=int64_t)
cdef int64_t _sack_at(Buffer header) except? -1
cdef int64_t _blocks(Buffer header, int64_t sack_at) except? -1
@cython.locals(index=int64_t)
cdef bint _reports(Buffer header, int64_t sack_at, int64_t base, int64_t start, int64_t end) except -1
