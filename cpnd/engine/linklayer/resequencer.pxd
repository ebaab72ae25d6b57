cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.bits cimport BitRing
from cpnd.engine.context cimport Context
from cpnd.engine.ip.delivery cimport Delivery
from cpnd.engine.timers cimport Timer
from cpnd.native.buffer cimport Buffer

cdef int64_t PACKET_OVERHEAD_BYTES, MAX_HELD_BYTES, WINDOW
cdef double SWEEP_SPACING_S


@cython.final
cdef class _Held:
    cdef int64_t counter, follows
    cdef double expires_at
    cdef Buffer packet


cdef class Resequencer(Timer):
    cdef Context _context
    cdef Delivery _delivery
    cdef int64_t _source, _next
    cdef BitRing _released
    cdef dict _by_counter, _by_follows
    cdef double _sweep_at

    @cython.locals(held=_Held)
    cdef add(self, int64_t counter, int64_t distance, double expires_at, Buffer packet)
    cdef bint awaits_only(self, int64_t counter) except -1
    cdef pass_over(self, int64_t count)
    cdef _move_to(self, int64_t counter)
    @cython.locals(held=_Held)
    cdef _release(self, int64_t counter, Buffer packet)
    cdef _take(self, _Held held)
    cdef _give_up(self, _Held held)
    cdef double next_deadline(self)
    @cython.locals(held=_Held, soonest=double)
    cdef expire(self, double now)
