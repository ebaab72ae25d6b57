cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.context cimport Context
from cpnd.engine.devices cimport Device, Devices
from cpnd.engine.ip.gate cimport Gate
from cpnd.engine.ip.header cimport Header
from cpnd.engine.ip.owners cimport Owners
from cpnd.native.buffer cimport Buffer, buffer_of

cdef int64_t SIGNAL


@cython.final
cdef class Delivery:
    cdef Context _context
    cdef Owners _owners
    cdef Header _header
    cdef Gate gate
    cdef Devices devices

    @cython.locals(device=Device)
    cdef deliver(self, int64_t source, Buffer packet)
    @cython.locals(device=Device)
    cdef _admit(self, int64_t source, int64_t owner, Buffer packet)
    cdef write(self, Buffer packet)
