cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.context cimport Context
from cpnd.engine.devices cimport Device
from cpnd.engine.forwarding.peers cimport Peer, Peers
from cpnd.engine.forwarding.source cimport Source
from cpnd.engine.ip.classes cimport Classifier
from cpnd.engine.ip.delivery cimport Delivery
from cpnd.engine.ip.gate cimport Gate
from cpnd.engine.ip.header cimport Header
from cpnd.engine.ip.owners cimport Owners
from cpnd.native.buffer cimport Buffer, buffer_of
from cpnd.native.segments cimport Segments


@cython.final
cdef class Outbound:
    cdef Context _context
    cdef Owners _owners
    cdef Peers _peers
    cdef Source _source
    cdef Classifier classifier
    cdef Gate gate
    cdef Delivery _delivery
    cdef bint _is_checked
    cdef Header _header
    cdef Peer _peer
    cdef int64_t _class_id, _flow

    cdef receive(self, Buffer packet)
    cdef receive_run(self, Segments run)
    cdef receive_checked(self, Buffer packet)
    cdef _receive_fragment(self, Buffer packet)
    @cython.locals(device=Device)
    cdef _decide(self, Buffer packet)
    cdef _send(self, Peer peer, Buffer packet)
