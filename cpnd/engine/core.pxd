cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.context cimport Context, Treatments
from cpnd.engine.devices cimport Devices
from cpnd.engine.forwarding.destination cimport Destination
from cpnd.engine.forwarding.inbound cimport Inbound
from cpnd.engine.forwarding.multipath cimport Multipath
from cpnd.engine.forwarding.outbound cimport Outbound
from cpnd.engine.forwarding.peers cimport Peer, Peers, RouteEntry
from cpnd.engine.forwarding.source cimport Source
from cpnd.engine.forwarding.transit cimport Transit
from cpnd.engine.ip.delivery cimport Delivery
from cpnd.engine.ip.owners cimport Owners
from cpnd.engine.linklayer.neighbour cimport Neighbour, Neighbours
from cpnd.engine.links.session cimport Session
from cpnd.engine.output cimport Ends, Output
from cpnd.native.buffer cimport Buffer, buffer_of
from cpnd.native.segments cimport Segments

cdef int64_t CE, CONTROL, MAX_COUNTER


@cython.final
cdef class _Turn:
    cdef Context _context


cdef class Engine:
    cdef readonly Context context
    cdef readonly Devices devices
    cdef object _make_cipher
    cdef _Turn _turn
    cdef Owners _owners
    cdef Neighbours _neighbours
    cdef Peers _peers
    cdef Delivery _delivery
    cdef Destination _destination
    cdef Transit _transit
    cdef Multipath _multipath
    cdef Source _source
    cdef Outbound _outbound
    cdef Inbound _inbound

    cpdef handle_packet(self, Buffer packet, double now)
    cpdef handle_packets(self, Segments run, double now)
    cpdef handle_datagram(self, Buffer datagram, Ends ends, int64_t tos, double now)
    cpdef handle_datagrams(self, Buffer merged, int64_t size, Ends ends, int64_t tos, double now)
    cpdef handle_timers(self, double now)
    cpdef double next_deadline(self)
    cdef Neighbour _neighbour(self, hop)
    cdef Session _session(self, index)
    cdef _use_end_to_end(self, Peer peer, Session session)
    cdef _retire(self, Session session)
    cdef RouteEntry _route(self, int64_t destination, class_id)
