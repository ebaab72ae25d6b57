cimport cython
from libc.stdint cimport int64_t

from cpnd.routing.paths cimport edges_of


@cython.final
cdef class Entry:
    cdef readonly object record
    cdef readonly bint up, backup
    cdef readonly double delay_ms, jitter_ms, loss, doubt, capacity_bps
    cdef public object searched, left
    cdef public double at, changed_at, reported_at, asked_at, others_bps, left_at, drained_ms
    cdef public int64_t stamp

    cpdef take(self, record)


@cython.final
cdef class HopPool:
    cdef readonly object router
    cdef public dict entries, visited_at, relays, own_bps
    cdef dict _witnesses, _fading_bps, _steps
    cdef public int64_t version, shape, size
    cdef int64_t _kept_shape
    cdef public double loss_seen_at, changed_at

    cpdef bint is_dead_end(self, node) except -1
    cpdef double chance_of_change(self, Entry entry, double now) except? -1
    @cython.locals(entry=Entry)
    cdef _measure(self, node, record, stamp)
    cdef Entry _store(self, node, Entry entry, record)
    @cython.locals(hops=dict)
    cpdef Entry entry(self, node, hop)
    @cython.locals(steps=list, edge=tuple)
    cdef list _steps_of(self, path)
    cpdef list steps(self, path)
