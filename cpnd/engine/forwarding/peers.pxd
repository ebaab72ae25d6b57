cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.linklayer.resequencer cimport Resequencer
from cpnd.engine.linklayer.steering cimport SourceRoute
from cpnd.engine.links.session cimport Session
from cpnd.engine.table cimport Table
from cpnd.native.buffer cimport Buffer, Words, buffer_of


@cython.final
cdef class RouteEntry:
    cdef int64_t class_id, packets, _bytes
    cdef list paths
    cdef bytes buckets
    cdef bint is_duplicated, is_stamped, is_protected
    cdef Words _bucket_bytes

    @cython.locals(path=SourceRoute)
    cdef SourceRoute path_of(self, Buffer header)
    cdef count(self, int64_t packets, int64_t size, int64_t bucket)
    @cython.locals(bucket=int64_t, size=int64_t)
    cdef usage(self)


@cython.final
cdef class Peer:
    cdef int64_t node
    cdef Table routes
    cdef Session session
    cdef dict waiting
    cdef Words sent_by_tag, received_by_tag
    cdef Resequencer resequencer
    cdef double noticed_at


@cython.final
cdef class Peers:
    cdef Table _table

    @cython.locals(peer=Peer)
    cdef Peer get(self, int64_t node)
    @cython.locals(peer=Peer)
    cdef Peer find(self, int64_t node)
