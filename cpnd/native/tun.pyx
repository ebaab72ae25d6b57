cimport cython
from libc.errno cimport EAGAIN, EINTR, EINVAL, EMSGSIZE, errno
from libc.string cimport memcpy, memset
from posix.uio cimport iovec, writev
from posix.unistd cimport read

from cpnd.native.buffer cimport arena
from cpnd.native.segments cimport (
    MAX_RUN_BYTES,
    Cutter,
    Layout,
    begin_cutting,
    cut,
    finish_merging,
    is_same_flow,
    merge,
    mergeable_layout,
)

cdef enum:
    READ_BYTES = 65600
    WRITER_BYTES = 16 * READ_BYTES  # runs of so many flows can grow at once


cdef inline int64_t aligned(int64_t size) noexcept nogil:
    return size + 63 & ~63


@cython.final
cdef class Reader:
    def __cinit__(self, int fd, bint has_header, int64_t most_bytes):
        self._fd, self._header_bytes = fd, sizeof(virtio_net_hdr) if has_header else 0
        self._most_bytes, self._arena = most_bytes, arena(most_bytes + READ_BYTES)
        self.run = Segments()

    cpdef bint read(self) except -1:
        cdef int64_t size, used = 0
        self.reads = self._taken = 0
        self.is_empty = False
        with nogil:
            while self.reads < MAX_READS and used < self._most_bytes:
                size = read(self._fd, self._arena.data + used, READ_BYTES)
                if size < 0 and errno in (EAGAIN, EINTR):
                    self.is_empty = True
                    break
                # EINVAL: the kernel could not describe a packet in a virtio header, and dropped it.
                if size == 0 or (size < 0 and errno != EINVAL):
                    return False
                size = min(max(size, 0), <int64_t>READ_BYTES)
                self._starts[self.reads], self._sizes[self.reads] = used, size
                self.reads, used = self.reads + 1, used + aligned(size)
        self.size = used
        return True

    cpdef bint next_run(self) except -1:
        cdef virtio_net_hdr virtio
        cdef int64_t start, size
        memset(&virtio, 0, sizeof(virtio))
        while self._taken < self.reads:
            start, size = self._starts[self._taken], self._sizes[self._taken] - self._header_bytes
            self._taken += 1
            memcpy(&virtio, self._arena.data + start, self._header_bytes)
            if size >= 0 and self.run.begin(&virtio, self._arena, start + self._header_bytes, size):
                return True
            self.malformed += 1
        return False


@cython.final
cdef class Writer:
    def __cinit__(self, int fd, bint has_header, on_refusal):
        self._fd, self._header_bytes = fd, sizeof(virtio_net_hdr) if has_header else 0
        self._arena, self._on_refusal = arena(WRITER_BYTES), on_refusal

    cpdef add(self, Buffer packet):
        cdef Layout layout = Layout(0, 0, False, False)
        cdef int64_t at, room
        if packet.size > READ_BYTES:
            self.failed += 1
            return
        if self.coalesces:
            layout = mergeable_layout(packet.data, packet.size, self.coalesces_udp)
        if layout.data_at:
            # Only a flow's latest run may grow: an earlier one would let this packet overtake.
            for at in range(self._count - 1, -1, -1):
                if is_same_flow(&self._runs[at], &layout, packet.data):
                    if merge(&self._runs[at], &layout, packet.data, packet.size):
                        return
                    break
        room = aligned(READ_BYTES if layout.data_at else packet.size)
        if self._count == MAX_RUNS or self._used + room > WRITER_BYTES:
            self.flush()
        memcpy(self._arena.data + self._used, packet.data, packet.size)
        cdef Run *run = &self._runs[self._count]
        run.layout, run.data, run.count = layout, self._arena.data + self._used, 1
        run.size = run.first_size = packet.size
        self._count, self._used = self._count + 1, self._used + room

    cpdef bint flush(self) except -1:
        cdef int64_t at
        cdef int refusal = 0
        if not self._count:
            return False
        with nogil:
            for at in range(self._count):
                refusal = self._write_run(&self._runs[at]) or refusal
        self._count = self._used = 0
        if refusal and self.coalesces:
            self.coalesces = False
            self._on_refusal("coalesce", refusal)
        return True

    cdef int _write(self, virtio_net_hdr *virtio, uint8_t *data, int64_t size) noexcept nogil:
        """Returns errno, or 0."""
        cdef iovec pieces[2]
        pieces[0], pieces[1] = iovec(virtio, self._header_bytes), iovec(data, size)
        return errno if writev(self._fd, pieces, 2) < 0 else 0

    cdef int _write_run(self, Run *run) noexcept nogil:
        """Returns errno if the kernel takes the run's packets only one by one, or else 0."""
        cdef virtio_net_hdr virtio = finish_merging(run), plain
        cdef int error = self._write(&virtio, run.data, run.size)
        cdef Cutter cutter
        cdef uint8_t *segment
        cdef int64_t size, failed = self.failed
        if not error:
            return 0
        if run.count == 1 or not begin_cutting(&cutter, &virtio, run.data, run.size):
            self.failed += run.count
            return 0
        memset(&plain, 0, sizeof(plain))
        while size := cut(&cutter, &segment):
            self.failed += self._write(&plain, segment, size) != 0
        # A lack of memory passes, and so does a device that is down (EIO).
        return error if failed == self.failed and error in (EINVAL, EMSGSIZE) else 0
