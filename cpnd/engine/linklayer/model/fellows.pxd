cimport cython

cdef double REPORT_S, MEMORY_S, INFINITY


@cython.final
cdef class Fellows:
    cdef double rate, kept_rate, _reported_at, _asked_at, _answered_at

    cdef bint are_known(self, double now) except -1
    cdef bint takes_report(self, double round_trip_s, double now) except -1
    cdef on_answer(self, double rate, double now)
