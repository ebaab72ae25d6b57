cimport cython


@cython.final
cdef class Liveness:
    cdef public double round_trip_s, answered_at, heard_at, complained_at
    cdef object _questions
    cdef double _lateness_s, _late_at

    cpdef ask(self, double now, double queued_s)
    @cython.locals(lateness_s=double)
    cpdef on_pong(self, double sent_at, double round_trip_s, double now)
    cpdef on_proof(self, double at)
    cdef _settle(self, double sent_by, double now)
    cdef double _lateness(self, double now) except? -1
    @cython.locals(sent_at=double, queued_s=double)
    cpdef double due_at(self) except? -1
    cpdef double late_at(self, double now) except? -1
    cpdef bint is_hearing(self, double now) except -1
    @cython.locals(due_at=double, is_flowing=bint, stall_s=double)
    cpdef bint is_dead(self, double loss, double now) except -1
