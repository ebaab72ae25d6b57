cimport cython

cdef long _SYN, _ACK, _SEQUENCE_AT, _ACK_AT, _LENGTH_AT, _STAMP_AT, _ECHO_AT, _BLOCKS_AT
cdef long _HEADER_BYTES
cdef long long _WORD


@cython.final
cdef class Writer:
    cdef long _start
    cdef bytearray _packet

    cpdef bytes syn(self, bint is_answer, double now, long long echo)
    cpdef bytes data(self, long long sequence, long size, double now, long long echo)
    cpdef ack(self, long long number, long blocks, double now, long long echo)
    cpdef block(self, long place, long long start, long long end)
    cpdef bytes packet(self)
    @cython.locals(packet=bytearray, start=long, at=long, length=long)
    cdef _begin(self, long flags, long long header_bytes, long size, double now, long long echo)
    @cython.locals(index=long)
    cdef _put(self, long at, long long value)


@cython.final
cdef class Segment:
    cdef bytes _packet
    cdef long _start
    cdef long long _near
    cdef readonly long size, blocks
    cdef readonly long long sequence, ack, stamp, echo
    cdef readonly bint is_syn

    @cython.locals(layout=cython.longlong, header_bytes=long)
    cpdef read(self, bytes packet, long long near)
    cpdef long long block_start(self, long place)
    cpdef long long block_end(self, long place)
    @cython.locals(ahead=cython.longlong)
    cdef long long _number(self, long at)
    @cython.locals(value=cython.longlong, index=long, byte=cython.longlong)
    cdef long long _word(self, long at)


cpdef long long stamp_of(double time)
