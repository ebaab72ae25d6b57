from libc.stdint cimport int64_t

from cpnd.native.buffer cimport Buffer, buffer_of
from cpnd.native.cipher cimport Cipher


cdef class NoCipher(Cipher):
    cdef Buffer _tag

    cpdef seal(self, int64_t counter, Buffer message, int64_t start, Buffer plain, Buffer trailer)
    cpdef bint open(self, int64_t counter, Buffer message, int64_t start, int64_t end) except -1
