cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.context cimport Context
from cpnd.engine.ip.header cimport Header
from cpnd.engine.ip.owners cimport Owners
from cpnd.native.buffer cimport Buffer

cdef int64_t NOTE


@cython.final
cdef class Delivery:
    cdef Context _context
    cdef Owners _owners
    cdef Header _header

    cdef deliver(self, int64_t source, Buffer packet)
    cdef write(self, Buffer packet)
