cimport cython
from libc.stdint cimport int64_t

from cpnd.routing.cpn.composing cimport Reach, overlap, same_uplinks
from cpnd.routing.cpn.connection cimport Candidate, Connection, Lane
from cpnd.routing.cpn.decision cimport Forecast
from cpnd.routing.cpn.pool cimport HopPool
from cpnd.routing.goals cimport expected_cost, strain
from cpnd.routing.paths cimport edges_of, nodes_of
from cpnd.routing.tables cimport TokenBucket


@cython.final
cdef class Finder:
    cdef object _results
    cdef TokenBucket _rough_hops
    cdef public object node, router
    cdef public HopPool pool

    cpdef forget(self)
    cpdef Forecast forecast(self, Connection connection, double moving_bps=*, tuple now_on=*)
    @cython.locals(
        pool=HopPool, now=double, version=int64_t, shape=int64_t, at=double, result=dict,
        interval_s=double, is_due=bint, is_stale=bint
    )
    cdef dict _kept(self, key, bint steady, bint rough)
    cdef dict _keep(self, key, dict result)
    @cython.locals(tree=dict)
    cpdef dict tree(self, Forecast forecast, root, bint hopeful=*)
    cpdef bint permits(self, Connection connection, tuple path) except -1
    @cython.locals(paths=list, way=Candidate, path=tuple, rank=tuple)
    cpdef tuple best(self, Connection connection, Forecast forecast, dict shunned)
    @cython.locals(reach=Reach, is_clear=bint, found=dict)
    cdef list _compose(self, target, Forecast forecast, dict shunned)
    @cython.locals(paths=list, path=tuple)
    cdef dict _search(self, target, Forecast forecast, dict shunned)
    @cython.locals(
        pool=HopPool, forecast=Forecast, lane=Lane, paths=list, room_bps=double, has_room=bint,
        path=tuple, way=Candidate, is_near=bint, is_apart=bint
    )
    cpdef list spares(self, Connection connection)
    @cython.locals(forecast=Forecast, edge=tuple)
    cpdef disjoint_pair(self, Connection connection, tuple best)
