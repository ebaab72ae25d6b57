cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.wire cimport signed32

cdef double MEMORY_S, LEAST_BUSY_S


@cython.final
cdef class Dispersion:
    cdef double _busy_s, _busy_bytes
    cdef int64_t _stamp, unstamped_bytes

    cdef on_arrival(self, int64_t stamp, double wait_s)
    cdef double rate(self) except? -1
