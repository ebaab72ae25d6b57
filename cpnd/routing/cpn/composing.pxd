cimport cython

from cpnd.routing.cpn.decision cimport Forecast
from cpnd.routing.cpn.pool cimport Entry, HopPool
from cpnd.routing.goals cimport make_quality
from cpnd.routing.paths cimport edges_of, nodes_of

@cython.locals(
    pool=HopPool, entry=Entry, tree=dict, offers=dict, heap=list, path=tuple, totals=tuple,
    delay_ms=double, variance=double, delivered=double, risk=double, overflow=double, price=double,
)
cpdef dict grow_tree(Forecast forecast, source, goal, shunned, target=*)
