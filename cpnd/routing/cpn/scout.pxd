cimport cython
from libc.stdint cimport int64_t

from cpnd.routing.cpn.composing cimport Reach
from cpnd.routing.cpn.pool cimport Entry, HopPool

cdef int64_t SETTLING_STEPS


@cython.final
cdef class _Neuron:
    cdef dict hops, stakes
    cdef double weight, excitation, q, arriving
    cdef object node
    cdef bint is_visited


@cython.final
cdef class Scout:
    cdef bint _has_choice
    cdef dict _neurons, _out, _back
    cdef HopPool _pool
    cdef object _rules
    cdef double _cost, _now
    cdef _Neuron _source, _destination

    @cython.locals(pool=HopPool, detours=list, reach=Reach, beyond=Reach, neuron=_Neuron)
    cdef _add_neurons(self)
    @cython.locals(
        pool=HopPool, cost=double, entry=Entry, is_barred=bint, is_backward=bint, own=double,
        slack=double, stake=double, other=_Neuron, onward=Reach
    )
    cdef _wire(self, _Neuron neuron, Reach reach, Reach beyond)
    @cython.locals(
        highest=double, neuron=_Neuron, scale=double, walk=list, here=_Neuron, gain=double,
        links=int64_t, best_worth=double, best_hops=int64_t, worth=double, choices=list,
        chosen=_Neuron, stake=double
    )
    cpdef tuple plan(self, max_hops, double credit)
    @cython.locals(neurons=list, neuron=_Neuron, other=_Neuron)
    cdef _settle(self, double scale)
