from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy


cdef inline uint64_t add_words(uint64_t total, const uint8_t *data, size_t size) noexcept nogil:
    """For a header's few whole words, which would not pay for setting up vectors."""
    cdef uint32_t word
    cdef size_t at
    for at in range(size // 4):
        memcpy(&word, data + 4 * at, 4)
        total += word
    return total


cdef uint64_t add_bytes(uint64_t total, const uint8_t *data, size_t size) noexcept nogil
cdef uint16_t fold(uint64_t total) noexcept nogil
cdef void store_checksum(uint8_t *field, uint64_t total) noexcept nogil
cpdef int64_t crc32(int64_t crc, uint64_t word, int count) noexcept
