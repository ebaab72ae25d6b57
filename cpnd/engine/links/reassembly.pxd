cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.context cimport Context
from cpnd.native.buffer cimport Buffer, allocate

cdef int64_t MAX_REASSEMBLIES, FRAGMENT_HEADER_BYTES, MAX_FRAGMENTS, MAX_FRAME_BYTES


@cython.final
cdef class _Partial:
    cdef list pieces
    cdef int64_t missing, size


@cython.final
cdef class Reassembly:
    cdef Context _context
    cdef dict _partials

    @cython.locals(partial=_Partial, piece=Buffer)
    cdef Buffer add(self, Buffer fragment)
