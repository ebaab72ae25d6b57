cimport cython


@cython.final
cdef class RandomNeuralNetwork:
    cdef readonly Py_ssize_t size
    cdef public double threshold
    cdef double _memory
    cdef object _weights
    cdef double[:, ::1] _cells
    cdef list _q
    cdef bint _solved

    cpdef learn(self, Py_ssize_t chosen, double reward, step=*)
    @cython.locals(own=Py_ssize_t, others=Py_ssize_t, i=Py_ssize_t, j=Py_ssize_t, rate=double)
    cdef _move_weights(self, Py_ssize_t chosen, bint is_reward, double step)
    cdef _solve(self)
