cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.linklayer.model.baseline cimport Baseline
from cpnd.engine.linklayer.model.drain cimport Drain
from cpnd.engine.linklayer.model.losses cimport Losses

cdef double OWN_QUEUE_S, FOREIGN_GAIN, IDLE_SHARE, KEPT_RATE, GROWTH, BACK_OFF, PACKET_BYTES
cdef double LEAST_WINDOW_BYTES, LEAST_ROUND_S, INTERVAL_S, HOLD_MEMORY_S, RATE_MEMORY_S
cdef double BEST_MEMORY_S, REST_ROUNDS, LEAST_REST_S, LONG_REST_S, LOSSY_SHARE, INFINITY
cdef int64_t TRIES


@cython.final
cdef class Line:
    cdef double round_trip_s, variation_s, latest_round_trip_s, standing_s, foreign_s, rate
    cdef double best_rate, window, filled_at, bulk_at, _queue_s, _noise_s, _gap_s, _short_at
    cdef double _heard_at, _in_flight, _carried, _path_s, _round_began, _round_least_s, _flow_rate
    cdef double _growth, _drained_from_s, _first_standing_s
    cdef bint is_spare
    cdef Drain drain
    cdef Losses losses
    cdef Baseline _baseline
    cdef int64_t _round_bytes, _acked, _tries, _surges

    cdef double least_round_trip_s(self) except? -1
    cdef double limit(self) except? -1
    cdef bint overflows(self) except -1
    cdef bint is_outgrown(self, int64_t waiting) except -1
    cdef double _own_s(self) except? -1
    cdef double _allowance_s(self) except? -1
    cdef bint _is_defied(self) except -1
    cdef bint _is_full(self, double now) except -1
    cdef bint _has_bulk(self, double now) except -1
    cdef use_as_spare(self, bint is_spare, double now)
    cdef on_receipt(self, double now, double oldest_sent_at, int64_t count, int64_t size)
    cdef double measure(
        self, double now, double round_trip_s, int64_t reading, bint is_after_gap
    ) except? -1
    cdef learn(self, double now, double queue_s, int64_t in_flight, bint is_drained)
    cdef _follow(self, double queue_s, int64_t acked)
    cdef _end_round(self, double now)
    cdef keep_time(self, double now, int64_t stamp)
    cdef bint _is_flooded(self, double now) except -1
    cdef bint _is_urgent(self, double now) except -1
    cdef bint _has_grown(self) except -1
    cdef double _drain_every_s(self, double now) except? -1
    cdef join_drain(self, double now)
    cdef _judge(self, double now)
