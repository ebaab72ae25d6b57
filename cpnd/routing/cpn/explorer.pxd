cimport cython

from cpnd.routing.cpn.connection cimport Connection
from cpnd.routing.cpn.decision cimport Forecast
from cpnd.routing.cpn.finder cimport Finder
from cpnd.routing.cpn.pool cimport HopPool
from cpnd.routing.cpn.scout cimport Scout
from cpnd.routing.paths cimport nodes_of
from cpnd.routing.tables cimport TokenBucket


@cython.final
cdef class Explorer:
    cdef object _router, _relay
    cdef HopPool _pool
    cdef Finder _finder
    cdef TokenBucket _floods, _smart_packets

    @cython.locals(first_s=double, eager_s=double, longest_s=double, wait_s=double)
    cpdef search(self, Connection connection)
    @cython.locals(pool=HopPool, calm_s=double, curiosity=double, earned=double, is_planned=bint)
    cpdef explore(self, Connection connection, double elapsed_s)
    @cython.locals(finder=Finder, forecast=Forecast, scout=Scout)
    cdef tuple _plan(self, Connection connection, max_hops)
    cdef _send(self, Connection connection, tuple plan, max_hops)
