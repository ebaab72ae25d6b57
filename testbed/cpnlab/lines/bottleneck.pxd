cimport cython


@cython.final
cdef class Bottleneck:
    cdef double free_at, background_at, bucket_full_at
    cdef object position, departures

    @cython.locals(full_at=double)
    cdef bint conforms(self, int size, double now, double bytes_per_s, double bucket_bytes)
