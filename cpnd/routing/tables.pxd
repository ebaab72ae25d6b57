cimport cython


@cython.final
cdef class TokenBucket:
    cdef double _filled_at, _tokens, _rate, _burst

    cpdef bint take(self, double now, double count=*) except -1
