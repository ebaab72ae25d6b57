cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.context cimport Context
from cpnd.engine.forwarding.destination cimport Destination
from cpnd.engine.forwarding.route cimport came_by, hop_after, route_end
from cpnd.engine.linklayer.neighbour cimport Neighbours
from cpnd.engine.links.link cimport Link
from cpnd.engine.wire cimport stamp_of
from cpnd.native.buffer cimport Buffer

cdef int64_t CONTROL, DATA, CE, CLASS_OFFSET, FLAGS_OFFSET, HOPS_OFFSET, PAYLOAD_OVERHEAD
cdef int64_t POSITION_OFFSET, SOURCE_OFFSET, STAMP_BYTES, STAMPED, TRANSPORT


@cython.final
cdef class Transit:
    cdef Context _context
    cdef Neighbours _neighbours
    cdef Destination _destination

    cdef send(self, Buffer header, Buffer payload, int64_t priority, int64_t ecn)
    cdef receive(self, Link link, Buffer header, Buffer payload)
