cimport cython
from libc.stdint cimport int64_t

cdef int64_t DELAY_MEMORY, STEP_SAMPLES, ROUGH_SWINGS
cdef double LEAST_STEP_MS, LEAST_STEP_SHARE, LOSS_MEMORY_S, KEPT_PACKETS


@cython.final
cdef class DelayEstimator:
    cdef public double mean, jitter
    cdef double _last
    cdef int64_t _count, _samples
    cdef list _outliers, _swings

    @cython.locals(error=double, swing=double, change=double, bound=double, outliers=list)
    cpdef add(self, double sample)
    @cython.locals(swings=list)
    cdef _follow_swings(self, double swing)


@cython.final
cdef class _Change:
    cdef double evidence
    cdef object sent, lost

    cpdef double add(self, sent, lost, double old, double new) except? -1


@cython.final
cdef class LossEstimator:
    cdef public double loss
    cdef double _sent, _lost, _at
    cdef _Change _rise, _fall

    @cython.locals(kept=double, old=double)
    cpdef add(self, sent, lost, double now)
    cdef _restart(self, _Change change)
