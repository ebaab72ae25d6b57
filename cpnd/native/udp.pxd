cimport cython
from cpython.ref cimport PyObject
from libc.stdint cimport int64_t, uint8_t
from posix.uio cimport iovec

from cpnd.native.buffer cimport Buffer
from cpnd.native.sockets cimport mmsghdr, sockaddr_in, sockaddr_in6

cdef enum:
    MAX_SEGMENTS = 64  # in one send
    MAX_SENDS = 64
    RECEIVES = 32
    ADDRESSES_BYTES = 38

cdef union Name:
    sockaddr_in v4
    sockaddr_in6 v6

cdef struct Ancillary:
    size_t words[12]  # a source address, a traffic class and a segment size

cdef struct Send:  # datagrams for one target, all of one size but the last
    PyObject *target
    Name *name
    const uint8_t *source
    int fd, buffer_bytes, tos
    bint may_batch, is_urgent, is_bulk
    int64_t segment_bytes, segments, size, piece_count
    iovec pieces[MAX_SEGMENTS]


@cython.final
cdef class Socket:
    cdef int fd, buffer_bytes


@cython.final
cdef class Target:
    cdef Socket socket
    cdef Name name
    cdef uint8_t source[16]
    cdef bint has_source


@cython.final
cdef class Outbox:
    cdef public bint uses_gso, uses_mmsg
    cdef readonly int64_t failed, buffer_full, over_mtu
    cdef Buffer _arena, _room
    cdef int64_t _count, _used
    cdef Send _sends[MAX_SENDS]
    cdef list _targets
    cdef object _on_refusal

    cpdef Buffer reserve(self, int64_t size)
    cpdef bint send(self, Target target, int tos, bint may_batch, bint is_urgent, bint is_bulk) except -1
    cpdef flush(self)
    cdef void _send_alone(self, Send *send) noexcept nogil
    cdef void _send_together(self, Send *sends, int64_t count) noexcept nogil
    cdef int64_t _recover(self, Send *send, int error) noexcept nogil
    cdef int64_t _send_singly(self, Send *send) noexcept nogil


@cython.final
cdef class Inbox:
    cdef public bint uses_mmsg
    cdef readonly Buffer message
    cdef readonly bytes addresses
    cdef readonly int64_t size, datagram_bytes
    cdef readonly int tos
    cdef Buffer _arena
    cdef mmsghdr _messages[RECEIVES]
    cdef iovec _slots[RECEIVES]
    cdef Name _names[RECEIVES]
    cdef Ancillary _ancillaries[RECEIVES]
    cdef int64_t _count, _taken
    cdef object _on_refusal

    cpdef int64_t receive(self, Socket socket, int64_t most) except -1
    cpdef bint next_message(self) except -1
    cdef _begin(self, mmsghdr *message)
