from libc.stdint cimport uint8_t
from libc.string cimport memset

cdef enum:
    POLYNOMIAL = 0x11D

cdef uint8_t products[256][256]
cdef uint8_t inverses[256]


cdef void fill_tables() noexcept:
    cdef int a, b, doubled
    for a in range(256):
        for b in range(1, 256):
            doubled = products[a][b >> 1] << 1
            products[a][b] = doubled ^ (POLYNOMIAL if doubled >> 8 else 0) ^ (a if b & 1 else 0)
            if products[a][b] == 1:
                inverses[a] = b


fill_tables()


cpdef int64_t multiply(int64_t a, int64_t b) noexcept:
    return products[a & 255][b & 255]


cpdef int64_t divide(int64_t a, int64_t b) noexcept:
    return products[a & 255][inverses[b & 255]]


cpdef int add_multiple(Buffer target, int64_t at, Buffer source, int64_t factor) except -1:
    cdef int64_t index, count = source.size, lacking = at + source.size - target.size
    if lacking > 0:
        memset(target.grow(lacking), 0, lacking)
    target.check(at, count)
    cdef uint8_t *sums = target.data + at
    cdef const uint8_t *terms = source.data
    cdef const uint8_t *row = products[factor & 255]
    for index in range(count):
        sums[index] ^= row[terms[index]]
