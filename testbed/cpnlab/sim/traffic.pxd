cimport cython

from cpnlab.sim.clock cimport Clock


@cython.final
cdef class Source:
    cdef Clock _clock
    cdef object _send_packet, _record, _number, _times
    cdef bytes _head

    cdef _schedule(self)
