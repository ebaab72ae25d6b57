cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.bits cimport BitRing
from cpnd.native.cipher cimport Cipher

cdef int64_t MAX_COUNTER


@cython.final
cdef class ReplayWindow:
    cdef int64_t _size, next, _run_start
    cdef BitRing _seen

    cpdef bint accept(self, int64_t counter) except -1


@cython.final
cdef class Session:
    cdef int64_t index, peer, first_word, counter, skipped
    cdef Cipher sealer, opener
    cdef ReplayWindow window

    cdef int64_t take_counter(self) except? -1
    cdef follow(self, Session before)
