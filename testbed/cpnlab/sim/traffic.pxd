cimport cython

from cpnlab.sim.clock cimport Clock
from cpnlab.tally cimport Tally


@cython.final
cdef class Source:
    cdef Clock _clock
    cdef object _send_packet, _number, _times
    cdef Tally _record
    cdef bytes _head

    cdef _schedule(self)


@cython.final
cdef class Sink:
    cdef Clock _clock
    cdef list _records
    cdef object _tcp_ends, _others

    @cython.locals(is_ipv4=bint, start=Py_ssize_t, record=Tally)
    cpdef receive(self, bytes packet)
