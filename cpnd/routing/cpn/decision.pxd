cimport cython

from cpnd.routing.cpn.pool cimport Entry, HopPool
from cpnd.routing.goals cimport in_series, make_quality
from cpnd.routing.paths cimport edges_of


@cython.final
cdef class Forecast:
    cdef readonly HopPool pool
    cdef readonly object rules, packet_bits, carrying, root
    cdef readonly dict suspicion
    cdef readonly double moving_bps, delay_ms, loss, risk, overflow
    cdef public bint spills, hopeful

    @cython.locals(is_reluctant=bint, doubt=double, room_bps=double, load_bps=double, overflow=double)
    cdef examine(self, tuple edge, Entry entry)
    cpdef link(self, tuple edge, Entry entry)
    @cython.locals(edge=tuple, entry=Entry)
    cpdef path(self, path, shared=*)
    cpdef price(self, outlook)
