cimport cython
from libc.stdint cimport int64_t

from cpnd.routing.cpn.records cimport Record, record_of, unpack_links
from cpnd.routing.goals cimport in_series
from cpnd.routing.paths cimport edges_of, hop_back, nodes_of


@cython.final
cdef class Entry:
    cdef public Record searched, record
    cdef public double at, changed_at, reported_at, others_bps, left_at, drained_ms, asked_at
    cdef public double delay_ms, jitter_ms, loss, doubt, capacity_bps
    cdef public object left, stamp
    cdef public bint up, backup

    cpdef take(self, Record record)


@cython.final
cdef class HopPool:
    cdef public object router
    cdef public dict entries, visited_at, relays, own_bps
    cdef dict _witnesses, _fading_bps, _steps
    cdef public int64_t version, shape, size
    cdef int64_t _kept_shape
    cdef public double loss_seen_at, changed_at

    @cython.locals(own=dict, change_bps=double, edge=tuple)
    cpdef commit(self, changes_bps, bint afresh=*)
    @cython.locals(bps=double, at=double, faded_bps=double)
    cdef double _reported_bps(self, tuple edge) except? -1
    @cython.locals(entry=Entry, mirror=Entry)
    cpdef expect(self, nodes)
    @cython.locals(is_known=bint)
    cpdef bint is_dead_end(self, node) except -1
    cpdef links_woken_at(self, node)
    @cython.locals(own_s=double, all_s=double, rate=double)
    cpdef double chance_of_change(self, Entry entry, double now) except? -1
    @cython.locals(record=Record, entry=Entry, hops=dict)
    cpdef absorb(self, node, report)
    cpdef absorb_own(self, link)
    cdef _hear_of_relay(self, tuple edge, relays)
    cpdef reluctance(self, tuple path)
    @cython.locals(now=double, entry=Entry, mirror=Entry, is_own=bint)
    cdef _measure(self, node, Record record, stamp)
    @cython.locals(now=double, old=Record)
    cdef Entry _store(self, node, Entry entry, Record record)
    cdef _reshape(self, links)
    @cython.locals(hops=dict, entry=Entry, edge=tuple, at=double)
    cpdef expire(self, double before)
    @cython.locals(hops=dict)
    cpdef Entry entry(self, node, hop)
    @cython.locals(steps=list, edge=tuple, entry=Entry)
    cdef list _steps_of(self, tuple path)
    @cython.locals(steps=list)
    cpdef list along(self, tuple path)
    @cython.locals(entry=Entry)
    cpdef double room_bps(self, tuple path) except? -1
    @cython.locals(steps=list, entry=Entry)
    cpdef bint is_layered(self, tuple path) except -1
    cpdef list steps(self, tuple path)
    @cython.locals(steps=list, entry=Entry)
    cpdef quality(self, tuple path)


@cython.locals(
    delay_ms=double, jitter_ms=double, loss=double, new_delay_ms=double, new_jitter_ms=double,
    new_loss=double, least_delay_ms=double, least_jitter_ms=double, least_loss=double
)
cdef bint _differs(Record old, Record new, double share, double noise) except -1
