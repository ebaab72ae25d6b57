cimport cython

from cpnlab.lines.bottleneck cimport Bottleneck

cdef double LOST, LEAST_QUEUE_BYTES, BACKGROUND_BYTES, BACKGROUND_MEMORY_S, STALE_GAPS


cdef class Line:
    cdef public double delay_ms, jitter_ms, loss_percent, rate_mbps, queue_ms, background_mbps
    cdef public double loss_burst_ms, dropout_ms, dropout_every_s, stall_ms, stall_every_s
    cdef public double wander_ms, wander_every_s, trace_step_ms
    cdef public double policer_mbps, policer_kb, reorder_percent, reorder_ms, aggregation_ms
    cdef public bint up, remote_queue
    cdef public str capacity_trace, delay_trace, loss_trace, bottleneck
    cdef public long overflows
    cdef readonly object random

    cdef str _seed
    cdef dict _bottlenecks
    cdef Bottleneck _queue, _own_queue
    cdef object _uniform, _capacity, _delays_ms, _losses, _burst_random, _turn_random
    cdef double _origin, _last_arrival, _burst_end, _burst_percent, _turn_at
    cdef double _wander_turn, _wander_from, _wander_to

    cpdef double backlog_bytes(self, double now)

    @cython.locals(time=double, delay_ms=double, chance=double)
    cpdef double cross(self, int size, double now, bint urgent)

    @cython.locals(bytes_per_s=double, start=double, wait_s=double, queue=Bottleneck)
    cdef double _leave_at_rate(self, int size, double now, double time, bint urgent)

    cdef bint _is_full(self, double wait_s, double bytes_per_s)

    @cython.locals(pps=double, service_s=double, memory_s=double, at=double, free_at=double)
    cdef void _add_background(self, double now, double bytes_per_s)

    @cython.locals(left=double, queue=Bottleneck)
    cdef double _leave_by_trace(self, int size, double time)

    @cython.locals(left_s=double)
    cdef double _after_stall(self, double time)

    @cython.locals(periods=double, into_s=double, stall_s=double)
    cdef double _stalled_s(self, double time)

    @cython.locals(gap_s=double)
    cdef double _next_turn(self, double time)

    @cython.locals(left_s=double)
    cdef bint _is_lost(self, double time)

    @cython.locals(chance=double)
    cdef bint _happens(self, double percent)

    @cython.locals(burst_s=double, mean_gap_s=double, is_stale=bint)
    cdef bint _is_in_burst(self, double time)

    @cython.locals(turns=double, turn=double)
    cdef double _wander_ms(self, double time)

    cdef double _recorded(self, object series, double time)
