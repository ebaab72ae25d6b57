cimport cython
from libc.stdint cimport int64_t

from cpnd.routing.cpn.decision cimport Forecast
from cpnd.routing.cpn.pool cimport Entry, HopPool
from cpnd.routing.goals cimport make_quality
from cpnd.routing.paths cimport edges_of, hop_back, nodes_of


@cython.final
cdef class Reach:
    cdef public double cost
    cdef public tuple path


@cython.locals(path=tuple)
cpdef dict same_uplinks(HopPool pool, list paths)
@cython.locals(weight=int64_t, edge=tuple)
cpdef overlap(tuple path, dict shunned)
@cython.locals(
    pool=HopPool, outage=double, is_for_all=bint, tree=dict, offers=dict, heap=list, cost=double,
    path=tuple, totals=tuple, entry=Entry, overflow=double, price=double, edge=tuple,
    delay_ms=double, variance=double, delivered=double, risk=double
)
cpdef dict grow_tree(Forecast forecast, source, goal, dict shunned, target=*)
