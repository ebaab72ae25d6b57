cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.mem cimport PyMem_Calloc, PyMem_Free, PyMem_Malloc
from libc.string cimport memcmp, memcpy

# malloc is quick only up to about a kilobyte, so blocks for full-size packets are kept in a list.
cdef enum:
    SMALL_BYTES = 1024
    BLOCK_BYTES = 1536
    MAX_SPARE_BLOCKS = 4096

cdef void *spare_block = NULL
cdef int spare_count = 0


@cython.final
@cython.no_gc
@cython.freelist(256)
cdef class Buffer:
    def __dealloc__(self):
        global spare_block, spare_count
        if self._memory_bytes == BLOCK_BYTES and spare_count < MAX_SPARE_BLOCKS:
            (<void **>self._memory)[0] = spare_block
            spare_block, spare_count = self._memory, spare_count + 1
        elif self._memory:
            PyMem_Free(self._memory)

    cdef inline int check(self, int64_t at, int64_t count) except -1:
        if at < 0 or count < 0 or count > self.size - at:
            return outside(at, count, self.size)
        return 0

    cdef inline uint8_t *grow(self, int64_t count) except NULL:
        if count > self.capacity - self.size:
            outside(self.size, count, self.capacity)
        self.size += count
        return self.data + self.size - count

    cpdef int64_t u8(self, int64_t at) except -1:
        self.check(at, 1)
        return self.data[at]

    cpdef int64_t u16(self, int64_t at) except -1:
        self.check(at, 2)
        return load16(self.data + at)

    cpdef int64_t u24(self, int64_t at) except -1:
        self.check(at, 3)
        return load16(self.data + at) << 8 | self.data[at + 2]

    cpdef int64_t u32(self, int64_t at) except -1:
        self.check(at, 4)
        return load32(self.data + at)

    cpdef uint64_t u64(self, int64_t at) except? 1:
        self.check(at, 8)
        return <uint64_t>load32(self.data + at) << 32 | <uint64_t>load32(self.data + at + 4)

    cpdef int set8(self, int64_t at, int64_t value) except -1:
        self.check(at, 1)
        self.data[at] = <uint8_t>value

    cpdef int set16(self, int64_t at, int64_t value) except -1:
        self.check(at, 2)
        store16(self.data + at, value)

    cpdef int set32(self, int64_t at, int64_t value) except -1:
        self.check(at, 4)
        store32(self.data + at, value)

    cpdef int add8(self, int64_t value) except -1:
        self.grow(1)[0] = <uint8_t>value

    cpdef int add16(self, int64_t value) except -1:
        store16(self.grow(2), value)

    cpdef int add32(self, int64_t value) except -1:
        store32(self.grow(4), value)

    cpdef int extend(self, Buffer other) except -1:
        cdef int64_t count = other.size
        if count:
            memcpy(self.grow(count), other.data, count)

    cpdef int narrow(self, int64_t start, int64_t end) except -1:
        self.check(start, end - start)
        self.data += start
        self.size, self.capacity = end - start, self.capacity - start

    cpdef int view(self, Buffer other, int64_t start, int64_t end) except -1:
        if start < 0 or end < start or end > other.size:
            return outside(start, end - start, other.size)
        self.data = other.data + start
        self.size = self.capacity = end - start
        cdef void *owner = <void *>other._owner
        if owner == <void *>None:
            owner = <void *>other
        if owner != <void *>self._owner:
            self._owner = <Buffer>owner

    cpdef bint equals(self, Buffer other) except -1:
        return self.size == other.size and (not self.size or not memcmp(self.data, other.data, self.size))

    cpdef Buffer copy(self, int64_t start, int64_t end):
        self.check(start, end - start)
        return filled(self.data + start, end - start)

    cpdef bytes read(self, int64_t start, int64_t end):
        self.check(start, end - start)
        return PyBytes_FromStringAndSize(<char *>self.data + start, end - start)

    cpdef bytes to_bytes(self):
        return self.read(0, self.size)


cdef int outside(int64_t at, int64_t count, int64_t size) except -1:
    raise IndexError(f"{count} bytes at {at} lie outside {size}")


@cython.final
cdef class Words:
    def __cinit__(self, Py_ssize_t count):
        self._words = <int64_t *>PyMem_Calloc(count, sizeof(int64_t))
        if not self._words:
            raise MemoryError
        self.count = count

    def __dealloc__(self):
        PyMem_Free(self._words)

    cdef int64_t *_at(self, int64_t index) except NULL:
        if not 0 <= index < self.count:
            outside(8 * index, 8, 8 * self.count)
        return self._words + index

    cpdef int64_t get(self, int64_t index) except? -1:
        return self._at(index)[0]

    cpdef int put(self, int64_t index, int64_t value) except -1:
        self._at(index)[0] = value

    cpdef int add(self, int64_t index, int64_t amount) except -1:
        self._at(index)[0] += amount


cpdef Buffer allocate(int64_t capacity):
    global spare_block, spare_count
    cdef Buffer made = Buffer.__new__(Buffer)
    cdef int64_t size = BLOCK_BYTES if SMALL_BYTES < capacity < BLOCK_BYTES else capacity
    if size == BLOCK_BYTES and spare_count:
        made._memory = <uint8_t *>spare_block
        spare_block, spare_count = (<void **>spare_block)[0], spare_count - 1
    else:
        made._memory = <uint8_t *>PyMem_Malloc(size)
        if not made._memory:
            raise MemoryError
    made.data, made.capacity, made._memory_bytes = made._memory, capacity, size
    return made


cdef Buffer filled(const uint8_t *data, int64_t size):
    cdef Buffer made = allocate(size)
    if size:
        memcpy(made.grow(size), data, size)
    return made


cpdef Buffer buffer_of(bytes data):
    return filled(data, len(data))


cdef Buffer arena(int64_t size):
    """Room for views. Its pages cost nothing until they are used."""
    cdef Buffer made = allocate(size)
    made.size = size
    return made


def release_spare_memory():
    global spare_block, spare_count
    cdef void *block
    while spare_count:
        block = spare_block
        spare_block, spare_count = (<void **>block)[0], spare_count - 1
        PyMem_Free(block)
