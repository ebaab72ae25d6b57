cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.output cimport Output
from cpnd.engine.overload cimport Overload
from cpnd.engine.timers cimport Timers
from cpnd.native.buffer cimport Buffer, allocate


@cython.final
cdef class Treatments:
    cdef dict _by_class
    cdef int64_t _class_id, _repair_ms, _outer_dscp
    cdef bint has_dscp

    cdef int64_t repair_ms(self, int64_t class_id)
    cdef int64_t outer_dscp(self, int64_t class_id)
    cdef _select(self, int64_t class_id)


@cython.final
cdef class Context:
    cdef int64_t node, sent_packets, relayed_packets, delivered_packets, data_bytes, control_bytes
    cdef readonly int64_t kept_bytes, queued_bytes, held_bytes
    cdef Output output
    cdef double now
    cdef Timers timers
    cdef Overload overload
    cdef Treatments treatments
    cdef bint is_congested, may_relay
    cdef readonly dict drops
    cdef object capture
    cdef Buffer nothing, _scratch

    cpdef drop(self, str reason)
    cdef Buffer scratch(self)
    cdef record(self, int64_t hop, bint is_outgoing, Buffer data, Buffer payload)
