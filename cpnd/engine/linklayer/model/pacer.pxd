cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.linklayer.model.line cimport Line

cdef double LEAST_ROUND_S, LEAST_WINDOW_BYTES, LONGEST_ROUND_S, OWN_QUEUE_S, PACKET_BYTES
cdef double LEAST_CAPACITY, MOST_CHANCE, RATE_MEMORY_S, SETTLE_ROUNDS, LEAST_GAIN, MOST_GAIN
cdef double PATH_SHARE, MOST_OWN_S, SHY, MOST_SHY, SHY_MEMORY_S
cdef double FIRST_GROWTH, MOST_SLACK_S, SLACK_MEMORY_S, FOREIGN_GAIN, SPARE_SHARE, BACK_OFF, INFINITY


@cython.final
cdef class Pacer:
    cdef Line _line
    cdef double pace, window, growth, full_rate, rate, _lag_s, _room_share, _slack_s, _over_s
    cdef bint is_spare

    cdef double own_s(self) except? -1
    cdef double allowance_s(self) except? -1
    cdef bint is_starting(self) except -1
    cdef bint is_defied(self) except -1
    cdef bint is_outgrown(self, int64_t waiting) except -1
    cdef hold(self, double growth, double now)
    cdef release(self)
    cdef on_round(self, bint is_drained)
    cdef _learn(self, double elapsed_s)
    cdef _follow(self, double rate, double elapsed_s)
    cdef _grow(self, bint is_smooth, double elapsed_s)
    cdef double _settle_s(self) except? -1
    cdef steer(self)
