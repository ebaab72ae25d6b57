cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.context cimport Context
from cpnd.engine.linklayer.neighbour cimport Neighbours
from cpnd.native.buffer cimport Buffer

cdef int64_t HAS_SPARE, LIGHT, MAX_DISTANCE, SPARE_HAS_ROOM, SPILT
cdef double QUEUE_TARGET_S, SPILL_S, LIGHT_BYTES_PER_S, LIGHT_BURST_BYTES, PRESSURE_MEMORY_S
cdef double RETURN_MEMORY_S, INFINITY


@cython.final
cdef class SourceRoute:
    cdef Buffer header
    cdef int64_t tag, first_hop
    cdef double delay_s, free_at, returned_at, _pressed_at, _rate

    cdef inherit(self, SourceRoute before)
    cdef on_pressure(self, double wait_s, double rate, double now)
    cdef charge(self, int64_t size, double now)


@cython.final
cdef class Steering:
    cdef Context _context
    cdef Neighbours _neighbours
    cdef int64_t marks

    @cython.locals(path=SourceRoute, best=SourceRoute, first=SourceRoute)
    cdef SourceRoute choose(self, list paths, int64_t marks)


@cython.final
cdef class FlowState:
    cdef int64_t flow, destination, _counter, _tag
    cdef double _sent_at, moved_at, _burst_bytes

    cdef int64_t weigh(self, int64_t size, double now)
    cdef int64_t follow(self, int64_t counter, int64_t tag, bint is_stream, double ttl_s, double now)
