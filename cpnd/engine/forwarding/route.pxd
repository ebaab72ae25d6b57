from libc.stdint cimport int64_t

from cpnd.native.buffer cimport Buffer

cdef int64_t HOP_BYTES, HOPS_OFFSET, POSITION_OFFSET, ROUTE_OFFSET, MAX_HOPS

cpdef int64_t route_end(Buffer header) except? -1
cpdef int64_t node_at(Buffer header, int64_t position) except? -1
cpdef int64_t hop_after(Buffer header, int64_t position) except? -1
cpdef int64_t hop_before(Buffer header, int64_t position) except? -1
cpdef bint came_by(Buffer header, int64_t node, int64_t hop, bint is_returning) except -1
