cimport cython
from libc cimport math
from libc.stdint cimport int64_t

cdef int64_t DUPLICATE_WINDOW, _BUCKETS_PER_E


cdef class Tally:
    cdef public double origin, _variation_s, _bin_s, _counts_from
    cdef public int64_t sent_count, received_count, reordered, duplicates
    cdef public dict _buckets, _bins
    cdef int64_t _warm_up_packets, _frame_packets, _highest
    cdef bytearray _seen
    cdef object _last_delay_s

    cpdef int64_t sent(self, double now) except? -1
    @cython.locals(lap=int64_t, slot=int64_t)
    cpdef received(self, int64_t sequence, double sent_at, double now)
    @cython.locals(bucket=list, counts=list)
    cpdef _note_delay(self, double delay, double sent_at)
    @cython.locals(index=int64_t)
    cpdef list _bin(self, double time)
