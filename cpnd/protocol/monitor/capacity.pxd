cimport cython

from cpnd.protocol.monitor.load cimport Load


@cython.final
cdef class CapacityMeter:
    cdef double _delivered_bps, _peak_load_bps, _loaded_at, _trusted_until, _backlog_share
    cdef double _window_began, _trust_s, _looked_at
    cdef object _received, _signals
    cdef bint _overflowed

    @cython.locals(weight=double, is_overloaded=bint, is_line_full=bint, known_bps=double)
    cpdef observe_backlog(self, link, model, Load load, double now)
    @cython.locals(
        delivered_bps=double, elapsed=double, queue_ms=double, drained=bint, least_s=double,
        first_s=double, after_loss_s=double, most_s=double
    )
    cpdef bint observe(self, link, received, double frame_bits, double now) except -1
