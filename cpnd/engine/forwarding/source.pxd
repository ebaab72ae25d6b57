cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.context cimport Context
from cpnd.engine.forwarding.multipath cimport Multipath
from cpnd.engine.forwarding.peers cimport Peer, RouteEntry
from cpnd.engine.forwarding.route cimport route_end
from cpnd.engine.forwarding.transit cimport Transit
from cpnd.engine.ip.header cimport Header
from cpnd.engine.linklayer.steering cimport SourceRoute
from cpnd.engine.links.session cimport Session
from cpnd.native.buffer cimport Buffer, allocate, buffer_of
from cpnd.native.segments cimport Segments

cdef int64_t DATA, MAX_COUNTER, MAX_FRAME_BYTES, PAYLOAD_OVERHEAD, FLOW_BUCKETS, HOLD


@cython.final
cdef class Source:
    cdef Context _context
    cdef Transit _transit
    cdef Multipath _multipath
    cdef int64_t _waiting_bytes

    cdef send(self, Peer peer, int64_t class_id, Buffer packet, Header header, int64_t flow)
    @cython.locals(entry=RouteEntry, choice=int64_t)
    cdef bint _try_send(self, Peer peer, int64_t class_id, Buffer packet, Header header, int64_t flow) except -1
    @cython.locals(entry=RouteEntry)
    cdef bint send_rest(
        self, Peer peer, int64_t class_id, Segments run, Header header, int64_t flow
    ) except -1
    cdef _seal_onto(self, Buffer payloads, Session session, int64_t counter, Buffer packet)
    cdef Buffer seal(self, Session session, Buffer packet)
    cdef _send_plain(self, Peer peer, RouteEntry entry, SourceRoute path, Buffer payload)
    cdef _wait(self, Peer peer, int64_t class_id, Buffer packet, int64_t flow)
    cdef release(self, Peer peer, int64_t class_id)
    cdef list take_waiting(self, Peer peer, int64_t class_id)
