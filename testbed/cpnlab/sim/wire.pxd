cimport cython
from libc.stdint cimport int64_t

from cpnlab.lines.line cimport Line
from cpnlab.sim.clock cimport Clock

cdef double NEVER


@cython.final
cdef class Wire(Line):
    cdef Clock _clock
    cdef public object deliver
    cdef public int64_t mtu, crossings, carried_bytes
    cdef public double duplicate_percent
    cdef public bint honours_urgency

    cpdef send(self, bytes datagram, int size, bint urgent)
