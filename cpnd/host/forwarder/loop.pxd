cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.core cimport Engine
from cpnd.host.forwarder.output cimport HostOutput
from cpnd.host.forwarder.ports cimport Port, UdpEnds
from cpnd.host.forwarder.streams cimport Stream
from cpnd.native.tun cimport Reader
from cpnd.native.udp cimport Inbox
from cpnd.native.waiting cimport Poller

cdef int64_t ROUND_BYTES, ROUND_READS
cdef double NAP_S, LEAST_READS_PER_NAP, NAPS_PER_COUNT


@cython.final
cdef class Loop:
    cdef Engine _engine
    cdef HostOutput _output
    cdef readonly Inbox inbox
    cdef readonly Reader reader
    cdef readonly bint is_tun_gone
    cdef bint _is_stopping, _is_flooded
    cdef int64_t _counted_reads
    cdef double _counted_since
    cdef dict _ports, _streams
    cdef Poller _poller
    cdef int _tun_fd
    cdef object _stop_bell, _epoll

    cpdef bint step(self, int timeout_ms)
    @cython.locals(port=Port, fd=int)
    cdef bint _round(self, double now)
    @cython.locals(addresses=bytes, ends=UdpEnds)
    cdef _read_port(self, Port port, double now)
    cdef _read_stream(self, Stream stream, double now)
    cdef _read_tun(self, double now)
    cdef _note_fault(self, error)
    cdef _moderate(self)
