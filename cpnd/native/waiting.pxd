cimport cython
from libc.stdint cimport int64_t


cdef extern from "<sys/epoll.h>" nogil:
    ctypedef union epoll_data_t:
        int fd
    struct epoll_event:
        epoll_data_t data
    int epoll_wait(int, epoll_event *, int, int)

cdef enum:
    MAX_READY = 16


@cython.final
cdef class Poller:
    cdef int _fd, _count, _taken
    cdef epoll_event _ready[MAX_READY]

    cpdef wait(self, int timeout_ms)
    cpdef int next_ready(self) except -2


@cython.final
cdef class Alarm:
    cdef readonly int fd

    cpdef set(self, double wait_s)
