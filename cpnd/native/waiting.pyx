cimport cython
from cpython.exc cimport PyErr_SetFromErrno
from libc.errno cimport EINTR, errno
from posix.time cimport CLOCK_MONOTONIC, itimerspec, timespec
from posix.unistd cimport close


cdef extern from "<sys/timerfd.h>" nogil:
    enum: TFD_NONBLOCK, TFD_CLOEXEC
    int timerfd_create(int, int)
    int timerfd_settime(int, int, itimerspec *, itimerspec *)


@cython.final
cdef class Poller:
    def __cinit__(self, int fd):
        self._fd = fd

    cpdef wait(self, int timeout_ms):
        with nogil:
            self._taken, self._count = 0, epoll_wait(self._fd, self._ready, MAX_READY, timeout_ms)
        if self._count < 0 and errno != EINTR:
            PyErr_SetFromErrno(OSError)

    cpdef int next_ready(self) except -2:
        self._taken += 1
        return self._ready[self._taken - 1].data.fd if self._taken <= self._count else -1


@cython.final
cdef class Alarm:
    def __cinit__(self):
        self.fd = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC)
        if self.fd < 0:
            PyErr_SetFromErrno(OSError)

    cpdef set(self, double wait_s):
        cdef int64_t wait_ns = max(1, <int64_t>(wait_s * 1e9))
        cdef itimerspec setting = itimerspec(timespec(0, 0), timespec(0, wait_ns % 1_000_000_000))
        setting.it_value.tv_sec = wait_ns // 1_000_000_000
        timerfd_settime(self.fd, 0, &setting, NULL)

    def close(self):
        close(self.fd)
