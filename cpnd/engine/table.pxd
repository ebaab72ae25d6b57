cimport cython
from libc.stdint cimport int64_t


@cython.final
cdef class Table:
    cdef readonly dict by_key
    cdef int64_t _key
    cdef object _value

    cdef get(self, int64_t key)
    cdef put(self, int64_t key, value)
    cdef remove(self, int64_t key)
