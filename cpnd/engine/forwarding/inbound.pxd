cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.context cimport Context
from cpnd.engine.forwarding.protected cimport ProtectedTransit
from cpnd.engine.forwarding.run cimport Run
from cpnd.engine.forwarding.transit cimport Transit
from cpnd.engine.linklayer.neighbour cimport Neighbour, Neighbours
from cpnd.engine.links.link cimport Link
from cpnd.engine.links.session cimport Session
from cpnd.engine.output cimport Ends
from cpnd.engine.table cimport Table
from cpnd.native.buffer cimport Buffer

cdef int64_t DUMB, FLAGS_OFFSET, FRAGMENT, FRAME_HEADER_BYTES, FRAME_OVERHEAD, INITIATION
cdef int64_t MAX_FRAME_BYTES, MAX_HANDSHAKE_BYTES, MAX_INDEX, MAX_RANGES, POLL, PRESSURE, PROTECTED
cdef int64_t RANGE_BYTES, RECEIPT, RECEIPT_BYTES, RESPONSE, TAG_BYTES, TRANSPORT, PARITY
cdef int64_t CODED, TRAILER_BYTES, BUNDLE, BUNDLE_BYTES, CROWDED, QUEUE


@cython.final
cdef class Inbound:
    cdef Context _context
    cdef Neighbours _neighbours
    cdef Transit _transit
    cdef ProtectedTransit _protected
    cdef object _crowd
    cdef int64_t _received_bytes
    cdef Table sessions
    cdef Buffer _datagram, _body
    cdef Run _run
    cdef Neighbour _run_from

    @cython.locals(at=int64_t, may_gather=bint)
    cdef receive(self, Buffer merged, int64_t size, Ends ends)
    cdef _end_run(self)
    @cython.locals(session=Session, neighbour=Neighbour)
    cdef Neighbour _open(self, Buffer datagram, Ends ends)
    cdef bint _accept(
        self, Neighbour neighbour, Session session, int64_t counter, int64_t size, Ends ends
    ) except -1
    cdef _answer_queue(self, Link link, double queue_s)
    cdef _reassemble(self, Neighbour neighbour, Buffer fragment)
    @cython.locals(body=Buffer, payload=Buffer)
    cdef _take_rebuilt(self, Neighbour neighbour)
    cdef _unbundle(self, Neighbour neighbour, Buffer body, Buffer payload)
    @cython.locals(flags=int64_t)
    cdef _dispatch(self, Neighbour neighbour, Buffer body, Buffer payload)


cdef bint _is_receipt(Buffer body) except -1
