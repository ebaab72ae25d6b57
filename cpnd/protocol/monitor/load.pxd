cimport cython
from libc.stdint cimport int64_t


@cython.final
cdef class Load:
    cdef public double bps, shed_bps, frame_bits
    cdef tuple _shed, _delivery
    cdef public object counts
    cdef object _rated
    cdef double _rated_at, _proven_bps, _backlog_bits, _counted_at

    @cython.locals(
        sent_bytes=int64_t, frames=int64_t, drained_bits=double, data_bits=double, rate_bps=double,
        elapsed_s=double
    )
    cpdef bint update(self, counts, int64_t probe_bytes, double span_s, double now) except -1
    @cython.locals(at=double, rate_bps=double, elapsed_s=double)
    cpdef on_shed(self, dropped, double now)
    cpdef double queued_s(self) except? -1
    @cython.locals(at=double)
    cpdef on_answer(self, received, double now)


cdef _sent_between(old, new)
