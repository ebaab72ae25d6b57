cimport cython
from libc.stdint cimport int64_t, uint64_t

from cpnd.native.buffer cimport Buffer, buffer_of
from cpnd.native.checksum cimport crc32

cdef int64_t TCP, CE, _MAX_EXTENSION_HEADERS, _IPV6_FRAGMENT


@cython.final
cdef class Header:
    cdef public int64_t version, protocol, dscp, ecn, size, transport_at
    cdef public uint64_t source_high, source_low, destination_high, destination_low
    cdef public int64_t source_port, destination_port, fragment_offset, fragment_id
    cdef public bint has_ports, is_fragment, is_bare_ack

    cpdef bint parse(self, Buffer packet) except -1
    cdef bint _parse_ipv4(self, Buffer packet) except -1
    cdef bint _parse_ipv6(self, Buffer packet) except -1
    cpdef bint is_multicast(self) except -1
    cpdef int64_t flow(self, bint is_reversed) except? -1
    cdef int64_t _add_address(self, int64_t crc, bint is_source) except? -1


cpdef bint mark_congestion(Buffer packet) except -1
