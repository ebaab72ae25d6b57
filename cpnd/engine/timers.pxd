cimport cython

cdef double INFINITY


cdef class Timer:
    cdef double deadline
    cdef bint is_running, is_touched

    cdef double next_deadline(self)
    cdef expire(self, double now)


@cython.final
cdef class Timers:
    cdef list running, _touched
    cdef double _deadline

    cdef touch(self, Timer timer)
    @cython.locals(timer=Timer)
    cdef double next_deadline(self)
    @cython.locals(timer=Timer)
    cdef expire(self, double now)
