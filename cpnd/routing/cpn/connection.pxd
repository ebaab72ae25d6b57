cimport cython
from libc.stdint cimport int64_t

from cpnd.routing.cpn.decision cimport Fading, Regret


@cython.final
cdef class Candidate:
    cdef public int64_t tag, unanswered
    cdef public double probed_at, answered_at, leak, pps, asking_since
    cdef public object counts, found_by, sent
    cdef public tuple path


@cython.final
cdef class Lane:
    cdef public set buckets
    cdef public double rate_bps
    cdef public Candidate way
    cdef public Regret regret


@cython.final
cdef class Connection:
    cdef public list lanes, spares, proposals
    cdef public object route, candidates, probes, suspects, history, timer, destination, class_id
    cdef public object usage
    cdef public set held
    cdef public Fading penalty
    cdef public double opened_at, active_at, ticked_at, worked_at, next_search_at, smart_credit
    cdef public double link_credit, hope_credit, pps, packet_bits
    cdef public int64_t switches, searches
    cdef public tuple last_path
    cdef public dict bucket_bps
    cdef public bint is_heavy, meets_limits
    cdef double _metered_at

    cpdef bint is_busy(self, double now) except -1
    @cython.locals(
        now=double, elapsed=double, jumped=bint, weight=double, way=Candidate, scale=double,
        rates=dict, bps=double, lane=Lane
    )
    cpdef meter(self, router)
    @cython.locals(bps=double, claimed=set)
    cpdef dict flows_on(self, Lane lane)
    @cython.locals(lane=Lane)
    cpdef set claimed(self)
    @cython.locals(lane=Lane)
    cpdef list ways(self)
    @cython.locals(spares=list, w=Candidate, lane=Lane)
    cpdef list in_use(self)
    cpdef bint is_spilling(self) except -1
    @cython.locals(way=Candidate, found=Candidate)
    cpdef Candidate candidate(self, tuple path, found_by=*)
    cpdef origin_of(self, tuple path)
    @cython.locals(each=Fading)
    cpdef dict suspicion(self, double now)
