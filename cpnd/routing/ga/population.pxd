cimport cython

from cpnd.routing.paths cimport node_of, nodes_of, remove_loops

cpdef crossover(first, second, node)
@cython.locals(start=Py_ssize_t)
cpdef mutate(path, pool, random)
cdef dict _breed(list parents, pool, random)
cdef _select(list parents, random)
cdef _below(count, random)
