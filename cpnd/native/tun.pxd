cimport cython
from libc.stdint cimport int64_t, uint8_t

from cpnd.native.buffer cimport Buffer
from cpnd.native.segments cimport Run, Segments, virtio_net_hdr

cdef enum:
    MAX_READS = 64
    MAX_RUNS = 64


@cython.final
cdef class Reader:
    cdef readonly Segments run
    cdef readonly bint is_empty
    cdef readonly int64_t reads, size, malformed
    cdef int _fd
    cdef int64_t _header_bytes, _most_bytes, _taken
    cdef int64_t _starts[MAX_READS]
    cdef int64_t _sizes[MAX_READS]
    cdef Buffer _arena

    cpdef bint read(self) except -1
    cpdef bint next_run(self) except -1


@cython.final
cdef class Writer:
    cdef public bint coalesces, coalesces_udp
    cdef readonly int64_t failed
    cdef int _fd
    cdef int64_t _header_bytes, _count, _used
    cdef Buffer _arena
    cdef Run _runs[MAX_RUNS]
    cdef object _on_refusal

    cpdef add(self, Buffer packet)
    cpdef bint flush(self) except -1
    cdef int _write(self, virtio_net_hdr *virtio, uint8_t *data, int64_t size) noexcept nogil
    cdef int _write_run(self, Run *run) noexcept nogil
