cimport cython


@cython.final
cdef class RandomNeuralNetwork:
    cdef readonly Py_ssize_t size
    cdef public double threshold
    cdef double _memory
    cdef double[::1] _weights, _q, _previous_q
    cdef list _solution

    cpdef learn(self, Py_ssize_t chosen, double reward, step=*)
    @cython.locals(own=Py_ssize_t, others=Py_ssize_t, row=Py_ssize_t, i=Py_ssize_t, j=Py_ssize_t)
    cdef _move_weights(self, Py_ssize_t chosen, bint is_reward, double step)
    @cython.locals(i=Py_ssize_t, j=Py_ssize_t, change=double, excitation=double, inhibition=double)
    cdef list _solve(self)
