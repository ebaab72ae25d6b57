cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.context cimport Context
from cpnd.engine.linklayer.neighbour cimport Neighbours
from cpnd.native.buffer cimport Buffer

cdef int64_t BARE_ACK, BULK, HAS_SPARE, HOPS_OFFSET, LIGHT, MAX_DISTANCE, SPARE_HAS_ROOM, SPILT
cdef double ROOMY_S, SPILL_S, LIGHT_BYTES_PER_S, LIGHT_BURST_BYTES, PRESSURE_MEMORY_S
cdef double RETURN_MEMORY_S, INFINITY, OWN_QUEUE_S, LEAST_SHARE, TRIAL_S, TRIAL_ROUNDS, FIRST_REST_S
cdef double LONGEST_REST_S, LEAST_GROWTH, WIDER, FARTHER, LEAST_ROUND_S


@cython.final
cdef class Trial:
    cdef double rests_until, _began_at, _rest_s
    cdef bint is_thin
    cdef int64_t _offered, _refused, _took, _taken_before, _first_before

    cdef note(self, bint is_full, int64_t taken, int64_t first, double round_trip_s, double now)


@cython.final
cdef class SourceRoute:
    cdef Buffer header
    cdef int64_t tag, first_hop, taken
    cdef Trial trial
    cdef double delay_s, free_at, returned_at, _pressed_at, _rate

    cdef inherit(self, SourceRoute before)
    cdef on_pressure(self, double wait_s, double rate, double now)
    cdef double rate(self, double first_link_rate, double now) except? -1
    cdef charge(self, int64_t size, double now)


@cython.final
cdef class Steering:
    cdef Context _context
    cdef Neighbours _neighbours
    cdef int64_t marks

    @cython.locals(path=SourceRoute, place=int64_t, widest=int64_t)
    cdef int64_t _widest(self, list paths) except -1
    @cython.locals(
        path=SourceRoute, best=SourceRoute, first=SourceRoute, turn=int64_t, widest=int64_t,
        is_full=bint, is_stream=bint, stays=bint
    )
    cdef SourceRoute choose(
        self, list paths, int64_t marks, int64_t flags, bint is_copy, SourceRoute failed
    )


@cython.final
cdef class FlowState:
    cdef int64_t flow, destination, _counter, _tag
    cdef double _sent_at, moved_at, _burst_bytes

    cdef int64_t weigh(self, int64_t size, double now) except? -1
    cdef int64_t follow(self, int64_t counter, int64_t count, int64_t tag, bint is_ordered, double ttl_s, double now) except? -1
