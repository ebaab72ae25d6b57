cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.ip.header cimport Header
from cpnd.engine.ip.prefixes cimport PrefixTable
from cpnd.engine.table cimport Table

cdef int64_t FIRST_GROUP, TCP


@cython.final
cdef class _Pin:
    cdef int64_t flow, gateway
    cdef double used_at


@cython.final
cdef class Owners:
    cdef PrefixTable prefixes
    cdef Table _members, _choices, _pins

    cdef bint includes(self, int64_t owner, int64_t node) except -1
    cdef int64_t choose(self, int64_t owner, int64_t class_id, Header header, double now) except? -1
    cdef learn(self, int64_t owner, int64_t node, Header header, double now)
    @cython.locals(ways=list, pin=_Pin, way=_Pin)
    cdef _Pin _touch(self, Header header, bint is_reversed, double now)
