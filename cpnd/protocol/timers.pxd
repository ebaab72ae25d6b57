cimport cython


@cython.final
cdef class Timer:
    cdef public object callback, owner

    cpdef cancel(self)


@cython.final
cdef class Timers:
    cdef public object now
    cdef list _heap
    cdef object _order

    cpdef Timer after(self, double delay, callback, owner=*)
    @cython.locals(timer=Timer)
    cpdef Timer at(self, double time, callback, owner=*)
    @cython.locals(heap=list)
    cpdef double next_deadline(self) except? -1
    @cython.locals(heap=list)
    cpdef run(self)
