cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.context cimport Context
from cpnd.engine.linklayer.fec cimport Decoder
from cpnd.engine.linklayer.packet cimport Packet
from cpnd.engine.linklayer.receipts cimport Arrivals
from cpnd.engine.linklayer.sender cimport Sender
from cpnd.engine.links.link cimport Link
from cpnd.engine.links.reassembly cimport Reassembly
from cpnd.engine.table cimport Table
from cpnd.engine.timers cimport Timer
from cpnd.native.buffer cimport Buffer


cdef class Neighbour(Timer):
    cdef Context _context
    cdef Link link
    cdef Reassembly reassembly
    cdef Sender sender
    cdef Decoder decoder
    cdef bint is_rebuilding
    cdef double pressed_at

    cdef confirm(self, int64_t number, int64_t count, bint is_prompt)
    cdef _send_receipt(self, double now)
    @cython.locals(other=Neighbour)
    cdef on_receipt(self, Buffer body)
    cdef double next_deadline(self)
    cdef expire(self, double now)
    cdef close(self)


@cython.final
cdef class Neighbours:
    cdef Context _context
    cdef Table table

    @cython.locals(neighbour=Neighbour)
    cdef Neighbour get(self, int64_t hop)
    cdef Neighbour offer(self, int64_t hop, Packet packet)
