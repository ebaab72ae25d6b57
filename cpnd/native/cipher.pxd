from libc.stdint cimport int64_t, uint8_t

from cpnd.native.buffer cimport Buffer

cdef enum:
    KEY_BYTES = 32
    NONCE_BYTES = 12
    TAG_BYTES = 16
    MAX_HEADER_BYTES = 16

cdef struct Text:
    uint8_t nonce[NONCE_BYTES]
    uint8_t joined[MAX_HEADER_BYTES + TAG_BYTES]
    const uint8_t *associated
    size_t associated_size, size
    const uint8_t *source
    uint8_t *target  # the tag follows it


cdef class Cipher:
    cdef bint is_little_endian

    cpdef seal(self, int64_t counter, Buffer message, int64_t start, Buffer plain, Buffer trailer)
    cpdef bint open(self, int64_t counter, Buffer message, int64_t start, int64_t end) except -1
    cdef bint encrypt(self, Text *text) noexcept
    cdef bint decrypt(self, Text *text) noexcept
