cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.context cimport Context
from cpnd.engine.forwarding.peers cimport Peer, Peers, RouteEntry
from cpnd.engine.forwarding.route cimport hop_after, hop_before
from cpnd.engine.ip.header cimport Header
from cpnd.engine.linklayer.neighbour cimport Neighbours
from cpnd.engine.linklayer.packet cimport Packet, new_packet
from cpnd.engine.linklayer.steering cimport FlowState, SourceRoute, Steering
from cpnd.engine.table cimport Table
from cpnd.native.buffer cimport Buffer

cdef int64_t DEFAULT_REPAIR_MS, CLASS_OFFSET, ECN_SHIFT, FLOW_MASK, HAS_SPARE, LIGHT, MOVED
cdef int64_t RETURNED, TCP, FLOW_SLOTS, SMALL_BYTES, BARE_ACK, BULK, QUIC_PORT
cdef int64_t FRAME_OVERHEAD, PAYLOAD_OVERHEAD, TRAILER_BYTES


@cython.final
cdef class Multipath:
    cdef Context _context
    cdef Neighbours _neighbours
    cdef Peers _peers
    cdef Steering _steering
    cdef Table _flows

    @cython.locals(path=SourceRoute, index=int64_t, ttl_s=double)
    cdef send(
        self, Peer peer, RouteEntry entry, Header header, int64_t flow, Buffer inner, Buffer payload,
        int64_t count,
    )
    @cython.locals(path=SourceRoute)
    cdef bint takes_run(self, RouteEntry entry, int64_t payloads_bytes, int64_t count) except -1
    @cython.locals(state=FlowState)
    cdef FlowState _state_of(self, int64_t flow, int64_t destination)
    cdef _launch(self, Peer peer, SourceRoute path, Packet packet)
    cdef bint _divert(self, Packet packet) except -1
    cdef bint reroute(self, Packet packet) except -1
    @cython.locals(path=SourceRoute)
    cdef on_pressure(self, Buffer route, double wait_s, double rate)
    @cython.locals(entry=RouteEntry)
    cdef RouteEntry _entry_of(self, Buffer route)


cdef int64_t _tier_of(Header header) except? -1
