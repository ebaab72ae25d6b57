cimport cython
from libc.stdint cimport int64_t


@cython.final
cdef class _Call:
    cdef double time
    cdef int64_t order
    cdef object function, argument

    cdef fill(self, double time, int64_t order, function, argument)
    cdef bint is_before(self, _Call other) except -1


@cython.final
cdef class Clock:
    cdef public double now
    cdef int64_t _count
    cdef list _heap

    @cython.locals(call=_Call, parent=_Call, at=Py_ssize_t)
    cpdef call_at(self, double time, function, argument=*)
    @cython.locals(call=_Call)
    cpdef run_until(self, double end)
    @cython.locals(last=_Call, child=_Call, other=_Call, at=Py_ssize_t, below=Py_ssize_t)
    cdef _remove_first(self)
