cimport cython
from libc.stdint cimport int64_t, uint64_t

cdef int64_t FREE_SHARE, CACHE_BITS, SWEPT, WORD


@cython.final
cdef class Ends:
    cdef public int64_t version, protocol, near_port, far_port
    cdef public uint64_t near_high, near_low, far_high, far_low
    cdef public bint has_ports

    cdef near(self)
    cdef far(self)
    cdef int64_t rest(self) except? -1
    @cython.locals(mixed=int64_t)
    cdef int64_t slot(self) except? -1
    cdef bytes key(self)


cdef _address(high, low)


@cython.final
cdef class Flow:
    cdef bytes key
    cdef uint64_t near_high, near_low, far_high, far_low
    cdef int64_t rest, account, edition
    cdef int peer, openers, seen, closed
    cdef bint is_allowed, is_removed
    cdef double expires_at, ranked_at

    cdef start(self, Ends ends, int64_t account, double now)
    cdef bint matches(self, Ends ends) except -1


@cython.final
cdef class FlowTable:
    cdef int64_t _capacity
    cdef dict _flows, _accounts
    cdef object _unswept
    cdef list _cache
    cdef readonly int64_t evicted

    @cython.locals(flow=Flow)
    cdef Flow find(self, Ends ends, double now)
    @cython.locals(flow=Flow)
    cdef Flow add(self, Ends ends, int64_t account, double now)
    cdef remove(self, Flow flow)
    @cython.locals(flow=Flow)
    cdef _sweep(self, double now)
