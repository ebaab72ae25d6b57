cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.wire cimport signed32

cdef double MEMORY_S, PEAK_MEMORY_S, LEAST_BUSY_S, SAME_RATE, PACKET_BYTES, INFINITY
cdef int64_t LEAST_BURST_BYTES


@cython.final
cdef class Dispersion:
    cdef double peak, limit, _busy_s, _busy_bytes, _burst_s, _burst_bytes, _oldest_sent_at
    cdef int64_t _stamp, _unstamped_bytes

    cdef on_acked(self, double oldest_sent_at, int64_t size)
    cdef on_arrival(self, int64_t stamp, double sent_at, double wait_s)
    cdef _end_burst(self, bint has_queued)
    cdef double rate(self) except? -1
