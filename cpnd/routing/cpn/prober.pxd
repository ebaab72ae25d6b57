cimport cython

from cpnd.routing.cpn.composing cimport Reach
from cpnd.routing.cpn.connection cimport Candidate, Connection, Lane
from cpnd.routing.cpn.decision cimport Fading, Forecast
from cpnd.routing.cpn.finder cimport Finder
from cpnd.routing.cpn.pool cimport Entry, HopPool
from cpnd.routing.paths cimport nodes_of
from cpnd.routing.tables cimport TokenBucket


@cython.final
cdef class Prober:
    cdef object _sequence, _router
    cdef TokenBucket _trials
    cdef HopPool _pool
    cdef Finder _finder

    cdef _send(self, Connection connection, Candidate way)
    @cython.locals(interval_s=double, lane=Lane, way=Candidate, entry=Entry)
    cpdef watch(self, Connection connection, double elapsed_s)
    @cython.locals(now=double)
    cpdef ask(self, Connection connection, Candidate way, double interval_s)
    cdef double _round_trip_s(self, Candidate way) except? -1
    @cython.locals(waited_s=double)
    cpdef bint is_silent(self, Candidate way) except -1
    @cython.locals(lane=Lane, w=Candidate, evidence=Fading)
    cdef _suspect(self, Connection connection, Candidate way, double share)
    @cython.locals(way=Candidate)
    cpdef on_ack(self, Connection connection, ack)
    @cython.locals(steps=list, lane=Lane, e=Entry, entry=Entry, leak=double)
    cdef _count(self, Connection connection, Candidate way, sent, received)
    @cython.locals(
        now=double, finder=Finder, pps=double, forecast=Forecast, hope=Reach, lane=Lane,
        is_promising=bint
    )
    cdef _nurse_hope(self, Connection connection, double elapsed_s)
