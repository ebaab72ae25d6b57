cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t


cdef inline int64_t load16(const uint8_t *at) noexcept nogil:
    return at[0] << 8 | at[1]


cdef inline int64_t load32(const uint8_t *at) noexcept nogil:
    return <unsigned int>at[0] << 24 | <unsigned int>at[1] << 16 | <unsigned int>at[2] << 8 | at[3]


cdef inline void store16(uint8_t *at, int64_t value) noexcept nogil:
    at[0], at[1] = <uint8_t>(value >> 8), <uint8_t>value


cdef inline void store32(uint8_t *at, int64_t value) noexcept nogil:
    at[0], at[1] = <uint8_t>(value >> 24), <uint8_t>(value >> 16)
    at[2], at[3] = <uint8_t>(value >> 8), <uint8_t>value


@cython.final
cdef class Buffer:
    cdef uint8_t *data
    cdef readonly int64_t size
    cdef int64_t capacity
    cdef uint8_t *_memory
    cdef int64_t _memory_bytes
    cdef Buffer _owner

    cdef inline int check(self, int64_t at, int64_t count) except -1
    cdef inline uint8_t *grow(self, int64_t count) except NULL
    cpdef int64_t u8(self, int64_t at) except -1
    cpdef int64_t u16(self, int64_t at) except -1
    cpdef int64_t u24(self, int64_t at) except -1
    cpdef int64_t u32(self, int64_t at) except -1
    cpdef uint64_t u64(self, int64_t at) except? 1
    cpdef int set8(self, int64_t at, int64_t value) except -1
    cpdef int set16(self, int64_t at, int64_t value) except -1
    cpdef int set32(self, int64_t at, int64_t value) except -1
    cpdef int add8(self, int64_t value) except -1
    cpdef int add16(self, int64_t value) except -1
    cpdef int add32(self, int64_t value) except -1
    cpdef int extend(self, Buffer other) except -1
    cpdef int narrow(self, int64_t start, int64_t end) except -1
    cpdef int view(self, Buffer other, int64_t start, int64_t end) except -1
    cpdef bint equals(self, Buffer other) except -1
    cpdef Buffer copy(self, int64_t start, int64_t end)
    cpdef bytes read(self, int64_t start, int64_t end)
    cpdef bytes to_bytes(self)


@cython.final
cdef class Words:
    cdef int64_t *_words
    cdef readonly int64_t count

    cdef int64_t *_at(self, int64_t index) except NULL
    cpdef int64_t get(self, int64_t index) except? -1
    cpdef int put(self, int64_t index, int64_t value) except -1
    cpdef int add(self, int64_t index, int64_t amount) except -1


cpdef Buffer allocate(int64_t capacity)
cpdef Buffer buffer_of(bytes data)
cdef Buffer arena(int64_t size)
