cimport cython
from libc.stdint cimport int64_t

from cpnd.access.flows cimport Ends, Flow, FlowTable
from cpnd.engine.ip.gate cimport Judge
from cpnd.engine.ip.header cimport Header
from cpnd.native.buffer cimport Buffer, buffer_of

cdef double OPEN_TCP_S, OTHER_S
cdef int64_t INWARD, OUTWARD, _BOTH, _ICMP, _TCP, _ICMPV6, _FIN, _SYN, _RST, _ACK


cdef class Filter(Judge):
    cdef readonly FlowTable flows
    cdef Ends _ends
    cdef object _policy
    cdef int64_t _edition

    @cython.locals(flow=Flow, flags=int64_t, openers=int64_t)
    @cython.locals(opens=bint, is_repeat=bint, is_open=bint)
    cdef bint admits(self, Header header, Buffer packet, int64_t way, int64_t peer, double now) except -1
    @cython.locals(flow=Flow)
    cpdef adopt(self, Ends ends, double now)
    cdef bint _read(self, Header header, Buffer packet, int64_t way) except -1
    @cython.locals(flow=Flow, way=int64_t)
    cdef Flow _find(self, double now)
    cdef Flow _open(self, Flow flow, int64_t openers, int64_t account, double now)
    cdef bint _allows(self, int64_t way) except -1
    cdef bint _may_answer_unseen(self, int64_t way) except -1
    @cython.locals(quoted=Header, flow=Flow)
    cdef bint _is_error(self, Header header, Buffer packet, int64_t way, int64_t peer, double now) except -1


cdef bint _is_icmp(Header header) except -1
cdef bint _is_echo(int64_t version, int64_t kind) except -1
