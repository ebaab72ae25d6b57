cimport cython
from libc.stdint cimport int64_t

cdef class Tally:
    cdef public double origin, _variation_s, _bin_s, _counts_from
    cdef public int64_t sent_count, received_count, reordered, duplicates
    cdef public dict _buckets, _bins
    cdef int64_t _warm_up_packets, _frame_packets, _highest
    cdef bytearray _seen
    cdef object _last_delay_s

    @cython.locals(bucket=list, counts=list)
    cpdef _note_delay(self, double delay, double sent_at)
    @cython.locals(index=int64_t)
    cpdef list _bin(self, double time)
