cimport cython
from libc.stdint cimport int64_t

from cpnd.native.buffer cimport Words

cdef int64_t SLOTS, PACKET_COST_BYTES, TRICKLE_BYTES, SHED_FROM_READS, SHED_ALL_READS
cdef double HALF_LIFE_S


@cython.final
cdef class Shares:
    cdef Words _work
    cdef int64_t _total, active
    cdef double _halved_at

    cdef bint is_bulk(self, int64_t class_id, double now) except -1
    cdef charge(self, int64_t class_id, int64_t size)
    @cython.locals(halvings=int64_t, slot=int64_t, work=int64_t)
    cdef _age(self, double now)


@cython.final
cdef class Overload:
    cdef bint is_socket_behind, is_bulk
    cdef int64_t tun_backlog, _credit
    cdef Shares sent, _received

    cdef bint admits_received(self, int64_t class_id, int64_t size, double now) except -1
    cdef bint admits_sent(self, int64_t class_id, double now) except -1
