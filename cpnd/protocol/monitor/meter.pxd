cimport cython

from cpnd.routing.estimators cimport DelayEstimator, LossEstimator
from cpnd.routing.goals cimport make_quality


@cython.final
cdef class _Tally:
    cdef LossEstimator estimator
    cdef tuple totals, counted

    cpdef add(self, sent, lost, double now)


@cython.final
cdef class LinkMeter:
    cdef public DelayEstimator delay
    cdef tuple _least, _least_before
    cdef double _window_ends, _receipt_trip_ms
    cdef _Tally _frames, _packets

    @cython.locals(loss=double)
    cpdef quality(self)
    @cython.locals(sample_ms=double)
    cpdef add_round_trip(self, round_trip_us, reading, double own_queue_ms, bint urgent, double now)
    cpdef add_counts(self, expected, lost, double now)
    cpdef add_receipts(self, model, frames, double now)
    @cython.locals(trip_ms=double, known_ms=double)
    cpdef bint has_round_trip_moved(self, model) except -1
    cpdef forget_loss(self)
    cpdef skip_frames(self)
    cpdef skip_counts(self)


cpdef bint differs_sharply(old, new) except -1
