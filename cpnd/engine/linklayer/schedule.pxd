cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.linklayer.history cimport History, SentPacket
from cpnd.engine.linklayer.model.line cimport Line
from cpnd.engine.linklayer.model.ownership cimport Ownership
from cpnd.engine.linklayer.model.pacer cimport Pacer
from cpnd.engine.linklayer.packet cimport Packet

cdef int64_t BULK, HAS_SPARE, LIGHT, SPILT, SEGMENT_BYTES
cdef double EARLY_S, MOST_DEBT_S, SPARE_AFTER_S, STREAM_GAIN, STREAM_MEMORY_S, FLOOD_MEMORY_S, FLOOD
cdef double FLOOD_WHILE_QUEUED, RELEASE_GAIN, RELEASE_ROUNDS, ALL_LIGHT_BYTES_PER_S
cdef double ALL_LIGHT_BURST_S, OPEN_GAIN, OWN_QUEUE_S, INFINITY


@cython.final
cdef class Schedule:
    cdef Line _line
    cdef History _history
    cdef Pacer pacer
    cdef Ownership ownership
    cdef double ceiling, _free_at, _stream_free_at, _own_at, _light_until
    cdef double _stream_rate, _stream_at, _flooded_at

    cdef double _most(self) except? -1
    cdef double _pace(self, bint has_backlog, double now) except? -1
    cdef double rate(self, double now) except? -1
    cdef double hoped_rate(self) except? -1
    cdef double limit(self) except? -1
    cdef bint is_outgrown(self, int64_t waiting) except -1
    cdef bint is_flooded(self, double now) except -1
    cdef bint fits_streams(self, double now) except -1
    cdef on_offered(self, Packet packet, double now)
    cdef double _stream_room(self, double now) except? -1
    cdef double free_at(self, bint is_stream, double now) except? -1
    cdef bint has_room(self, bint is_stream, double now) except -1
    cdef double wake_at(self, bint is_stream, double now) except? -1
    cdef bint takes_run(self, int64_t size, double now) except -1
    cdef double wait_s(self, int64_t ahead_bytes, double now) except? -1
    cdef on_sent(self, Packet packet, SentPacket sent, bint has_backlog, double now)
    cdef on_parity(self, int64_t size, double now)
