cimport cython

from cpnd.protocol.monitor.capacity cimport CapacityMeter
from cpnd.protocol.monitor.liveness cimport Liveness
from cpnd.protocol.monitor.load cimport Load
from cpnd.protocol.monitor.meter cimport LinkMeter, differs_sharply
from cpnd.protocol.monitor.pace cimport Pace
from cpnd.protocol.timers cimport Timer, Timers


@cython.final
cdef class LinkMonitor:
    cdef public bint is_alive
    cdef public object failures, link, outages, mtu
    cdef object _probe_bytes, _model, _engine, _random, _owner
    cdef bint _is_outage
    cdef tuple _told
    cdef Timer _timer
    cdef double _look_at, _failed_at
    cdef Timers _timers
    cdef public LinkMeter meter
    cdef public Liveness liveness
    cdef public Pace pace
    cdef Load _load
    cdef CapacityMeter _capacity
    cdef public double changed_at

    cpdef send(self, message, priority=*)
    cdef _set_link(self)
    cpdef on_session(self, bint peer_restarted)
    cpdef on_busy(self)
    cpdef on_suspicion(self, bint is_suspect)
    @cython.locals(now=double)
    cpdef wake(self)
    cpdef check(self)
    cpdef pause(self)
    @cython.locals(now=double, liveness=Liveness, is_late=bint, is_dead=bint)
    cdef _look(self, bint ask=*)
    @cython.locals(is_urgent=bint, is_hearing=bint)
    cdef _ping(self, bint is_late, double now)
    @cython.locals(interval_s=double)
    cdef double _ping_at(self, double now) except? -1
    cdef double _next_look_at(self, double now) except? -1
    cdef bint _is_load_fading(self, double now) except -1
    cdef _rearm(self, double now)
    cdef _arm(self, double at)
    @cython.locals(load=Load, was_busy=bint)
    cdef _read_engine(self, double now)
    cdef _read_model(self, model, frames, double now)
    @cython.locals(now=double)
    cpdef fail(self)
    cdef _recover(self, double asked_at, double now)
    @cython.locals(up=bint, has_detour=bint, doubt=double)
    cdef _publish(self, double now)
    @cython.locals(now=double, liveness=Liveness, pace=Pace, is_news=bint)
    cpdef on_ping(self, ping, double at)
    @cython.locals(
        now=double, meter=LinkMeter, pace=Pace, asked_at=double, own_queue_ms=double,
        frame_bits=double, matters=bint
    )
    cpdef on_pong(self, pong, double at)
    cdef _on_relays(self, relays)
    cpdef on_counts(self, expected, received)
    cdef _take_counts(self, expected, received, double now)
    cdef _suspect_mtu(self, lost_frames, double now)
    cdef _check_mtu(self, double asked_at, double now)
    cpdef on_mtu_probe(self, probe)
    cpdef on_mtu_reply(self, reply)
