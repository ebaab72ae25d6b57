cimport cython
from libc.stdint cimport int64_t

from cpnd.native.buffer cimport Buffer, allocate
from cpnd.native.galois cimport add_multiple, divide, multiply

cdef int64_t PARITY, MAX_WINDOW, MAX_SYMBOL_BYTES, LENGTHS_BYTES, PARITY_BYTES, RUN_BYTES
cdef int64_t MAX_COUNTED_RUN, MAX_KEPT, MAX_UNKNOWNS
cdef double DEVIATIONS, MAX_PARITY_SHARE, LOSS_MEMORY_S, KEPT_S, INFINITY


@cython.final
cdef class Symbol:
    cdef int64_t number
    cdef double at
    cdef Buffer data

    cdef fill(self, int64_t number, Buffer header, Buffer payload, double now)


@cython.locals(symbol=Symbol)
cdef Symbol _new_symbol(int64_t number, Buffer header, Buffer payload, double now)
@cython.locals(mixed=int64_t)
cdef int64_t _weight(int64_t key, int64_t number) except? -1


@cython.final
cdef class Encoder:
    cdef readonly double loss
    cdef double _lost, _sent, _counted_at, _span_s, _owed, _due_at
    cdef int64_t _end, _last_lost, _run, _key
    cdef object _window

    cpdef on_loss(self, int64_t number)
    cpdef on_settled(self, int64_t end, double now)
    cpdef add(self, int64_t number, Buffer header, Buffer payload, double span_s, double now)
    @cython.locals(oldest=Symbol)
    cdef _slide(self, double now)
    @cython.locals(newest=Symbol)
    cpdef double next_deadline(self)
    @cython.locals(symbol=Symbol, longest=int64_t, following=int64_t)
    cpdef Buffer parity(self, double now)


@cython.final
cdef class _Equation:
    cdef dict weights
    cdef double at
    cdef int64_t pivot
    cdef Buffer data

    cdef eliminate(self, _Equation other)


@cython.final
cdef class Decoder:
    cdef readonly list rebuilt
    cdef dict _known
    cdef object _arrivals
    cdef list _equations

    @cython.locals(equation=_Equation)
    cpdef add(self, int64_t number, Buffer header, Buffer payload, double now)
    cdef _keep(self, Symbol symbol, double now)
    @cython.locals(symbol=Symbol, count=int64_t, index=int64_t, step=int64_t)
    cpdef bint on_parity(self, Buffer body, double now) except -1
    @cython.locals(equation=_Equation)
    cdef _solve(self, _Equation added, double now)
    cdef _rebuild(self, _Equation equation, double now)
    @cython.locals(newest=Symbol, equation=_Equation)
    cpdef double next_deadline(self)
    @cython.locals(oldest=Symbol, equation=_Equation)
    cpdef expire(self, double now)
