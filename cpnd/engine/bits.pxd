cimport cython
from libc.stdint cimport int64_t


@cython.final
cdef class BitRing:
    cdef bytearray _bytes
    cdef int64_t _mask

    cdef bint get(self, int64_t number) except -1
    cdef put(self, int64_t number, bint value)
    cdef fill(self, int64_t start, int64_t end, bint value)
