cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.context cimport Context
from cpnd.engine.linklayer.packet cimport Packet

cdef int64_t PACKET_OVERHEAD_BYTES, MAX_KEPT_BYTES, MAX_UNACKED, BARE_ACK, BULK


@cython.final
cdef class SentPacket:
    cdef double sent_at
    cdef int64_t number, count, weight, in_flight
    cdef Packet packet
    cdef bint is_settled, is_draining, is_batched, is_stream


@cython.final
cdef class History:
    cdef Context _context
    cdef list _ring
    cdef SentPacket _newest, _second_newest
    cdef int64_t first, end, in_flight, streams_in_flight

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
