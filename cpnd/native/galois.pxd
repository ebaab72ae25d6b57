from libc.stdint cimport int64_t

from cpnd.native.buffer cimport Buffer


cpdef int64_t multiply(int64_t a, int64_t b) noexcept
cpdef int64_t divide(int64_t a, int64_t b) noexcept
cpdef int add_multiple(Buffer target, int64_t at, Buffer source, int64_t factor) except -1
