from libc.string cimport memcpy


cdef uint64_t add_bytes(uint64_t total, const uint8_t *data, size_t size) noexcept nogil:
    """For up to 128 KiB. Sums are in the host's byte order, which the checksum does not depend on."""
    # It adds whole 32-bit words, which overflow, and their upper halves, which do not. The sum of the
    # lower halves follows from the two. The compiler makes vectors of it, two at a time.
    cdef uint32_t whole = 0, upper = 0, whole2 = 0, upper2 = 0, half, half2
    cdef size_t at, words = size // 8
    cdef uint16_t last = 0
    for at in range(words):
        memcpy(&half, data + 4 * at, 4)
        memcpy(&half2, data + 4 * (words + at), 4)
        whole, upper = whole + half, upper + (half >> 16)
        whole2, upper2 = whole2 + half2, upper2 + (half2 >> 16)
    whole, upper = whole + whole2, upper + upper2
    total += <uint64_t><uint32_t>(whole - (upper << 16)) + upper
    data, size = data + 8 * words, size - 8 * words
    if size >= 4:
        memcpy(&half, data, 4)
        total, data, size = total + half, data + 4, size - 4
    if size >= 2:
        memcpy(&last, data, 2)
        total, data, size, last = total + last, data + 2, size - 2, 0
    if size:
        memcpy(&last, data, 1)
    return total + last


cdef uint16_t fold(uint64_t total) noexcept nogil:
    # Adding a number to itself, turned by half, leaves the sum and its carry in the upper half.
    cdef uint32_t half = <uint32_t>(total + (total << 32 | total >> 32) >> 32)
    return <uint16_t>(<uint32_t>(half + <uint32_t>(half << 16 | half >> 16)) >> 16)


cdef void store_checksum(uint8_t *field, uint64_t total) noexcept nogil:
    cdef uint16_t value = ~fold(total)
    memcpy(field, &value, 2)


cdef uint32_t crc_table[256]


cdef void fill_crc_table() noexcept:
    cdef uint32_t byte, crc
    for byte in range(256):
        crc = byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xEDB88320U if crc & 1 else 0U)
        crc_table[byte] = crc


fill_crc_table()


cpdef int64_t crc32(int64_t crc, uint64_t word, int count) noexcept:
    cdef uint32_t state = ~<uint32_t>crc
    cdef int at
    for at in range(min(count, 8) - 1, -1, -1):
        state = crc_table[<uint8_t>(state ^ word >> 8 * at)] ^ state >> 8
    return <uint32_t>~state
