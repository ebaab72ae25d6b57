cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.linklayer.history cimport SentPacket
from cpnd.engine.linklayer.model.baseline cimport Baseline
from cpnd.engine.linklayer.model.dispersion cimport Dispersion
from cpnd.engine.linklayer.model.losses cimport Losses
from cpnd.engine.linklayer.model.round cimport Round
from cpnd.engine.linklayer.model.spacing cimport Spacing
from cpnd.engine.wire cimport stamp_of

cdef double LEAST_ROUND_S, LONGEST_ROUND_S, OWN_QUEUE_S, PACKET_BYTES, IDLE_S, LONGEST_PACKET_S
cdef double BULK_MEMORY_S, CONGESTION_ROUNDS, BUSY, INFINITY
cdef int64_t ROUND_BYTES


@cython.final
cdef class Line:
    cdef double round_trip_s, variation_s, latest_round_trip_s, path_s, queue_s, noise_s
    cdef double standing_s, foreign_s, busy_share, capacity, filled_at, bulk_at, _congested_at
    cdef int64_t in_flight
    cdef bint is_held, is_shared
    cdef Baseline baseline
    cdef Losses losses
    cdef Spacing spacing
    cdef Dispersion dispersion
    cdef Round last_round, _round

    cdef double least_round_trip_s(self) except? -1
    cdef bint has_bulk(self, double now) except -1
    cdef bint may_be_flooded(self) except -1
    cdef bint overflows(self) except -1
    cdef bint has_overflowed(self, double now) except -1
    cdef bint is_congested(self, double now) noexcept
    cdef on_loss(self, SentPacket sent, double now)
    cdef on_receipt(self, double now, double oldest_sent_at, int64_t count, int64_t size)
    cdef bint measure(
        self, double now, SentPacket sent, int64_t stamp, int64_t missing, bint is_stalled
    ) except -1
    cdef _note_queue(self, double now, double queue_s, int64_t missing, bint is_stalled)
    cdef bint _extend_round(self, double now, SentPacket sent, int64_t stamp) except -1
