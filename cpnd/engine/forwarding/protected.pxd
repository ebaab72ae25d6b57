cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.context cimport Context
from cpnd.engine.forwarding.destination cimport Destination
from cpnd.engine.forwarding.multipath cimport Multipath
from cpnd.engine.forwarding.route cimport came_by, hop_after, hop_before, route_end
from cpnd.engine.forwarding.run cimport Run
from cpnd.engine.linklayer.neighbour cimport Neighbour, Neighbours
from cpnd.engine.linklayer.packet cimport Packet, new_packet
from cpnd.native.buffer cimport Buffer

cdef int64_t BULK, CLASS_OFFSET, CONGESTED, ECN_MASK, FLAGS_OFFSET, HAS_SPARE, HOPS_OFFSET, LIGHT
cdef int64_t PAYLOAD_OVERHEAD, POSITION_OFFSET, PRESSURE, PRESSURE_BYTES, PROMPT, RETURNED, STAMPED
cdef int64_t TRAILER_BYTES, TRANSPORT, TRIMMED_BYTES
cdef double SPILL_S, TTL_UNIT_S, PRESSURE_INTERVAL_S


@cython.final
cdef class ProtectedTransit:
    cdef Context _context
    cdef Neighbours _neighbours
    cdef Multipath _multipath
    cdef Destination _destination

    cdef bint receive(self, Neighbour came, Buffer header, Buffer payload) except -1
    @cython.locals(done=int64_t, index=int64_t)
    cdef receive_run(self, Neighbour came, Run run)
    cdef int64_t _receive_rest(self, Neighbour came, Run run) except -1
    cdef bint _admit(self, Buffer header, Buffer payload, int64_t marks)
    cdef _pass_back(self, Packet packet)
    cdef _relay(self, Neighbour came, Packet packet)
    @cython.locals(position=int64_t, back=Neighbour)
    cdef receive_pressure(self, Neighbour came, Buffer body)
