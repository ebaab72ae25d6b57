cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.context cimport Context
from cpnd.engine.linklayer.packet cimport Packet

cdef int64_t MAX_KEPT_BYTES, MAX_UNACKED


@cython.final
cdef class SentPacket:
    cdef double sent_at
    cdef int64_t number, count, weight, in_flight, offset
    cdef Packet packet
    cdef bint is_settled, is_draining, is_batched, is_stream, has_waited, is_spaced


@cython.final
cdef class History:
    cdef Context _context
    cdef list _ring
    cdef SentPacket newest
    cdef int64_t first, end, in_flight, streams_in_flight, _offset

    @cython.locals(sent=SentPacket)
    cdef SentPacket at(self, int64_t number)
    @cython.locals(sent=SentPacket)
    cdef SentPacket _claim(self, int64_t number, int64_t count)
    cdef SentPacket between(self, int64_t start, int64_t stop)
    cdef SentPacket _split(self, SentPacket head, int64_t count)
    @cython.locals(count=int64_t)
    cdef SentPacket add(self, Packet packet, int64_t weight, double now)
    @cython.locals(number=int64_t)
    cdef _grow(self)
    cdef Packet settle(self, SentPacket sent)
    cdef advance(self)
    cdef Packet settle_first(self)
    @cython.locals(number=int64_t)
    cdef list kept(self)
