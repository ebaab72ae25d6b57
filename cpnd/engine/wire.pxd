cimport cython
from libc.stdint cimport int64_t

@cython.locals(microseconds=int64_t)
cpdef int64_t stamp_of(double now) except? -1
cpdef int64_t signed32(int64_t difference) except? -1
