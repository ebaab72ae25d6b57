cimport cython

cpdef long node_of(long hop) except? -1
cpdef list nodes_of(path)
@cython.locals(at=Py_ssize_t)
cpdef list edges_of(path)
cpdef hop_back(before, hop)
cpdef bint has_loop(path) except -1
cpdef tuple remove_loops(path)
