cimport cython

from cpnlab.sim.tcp.segments cimport Segment, Writer

cdef double DELAYED_ACK_S
cdef long QUICK_ACKS, MAX_BLOCKS


@cython.final
cdef class Receiver:
    cdef object _clock, _send
    cdef Writer _writer
    cdef Segment _segment
    cdef long long _total, _echo
    cdef readonly long long delivered, segments
    cdef list _starts, _ends, _recent
    cdef long _owed, _quick
    cdef double _due_at
    cdef bint _is_armed
    cdef public bint is_closed

    @cython.locals(segment=Segment, start=cython.longlong, end=cython.longlong)
    cpdef receive(self, bytes packet)
    @cython.locals(
        starts=list, ends=list, recent=list, index=long,
        first=cython.longlong, last=cython.longlong, byte=cython.longlong,
    )
    cdef _take_out_of_order(self, long long start, long long end)
    @cython.locals(writer=Writer, first=long, blocks=long, place=long, index=long)
    cdef _acknowledge(self, long long duplicate_start, long long duplicate_end)
    cdef _arm(self)
