cimport cython

cpdef make_quality(delay_ms, jitter_ms, loss, hops)
cpdef double strain(quality, limits) except? -1
cpdef double expected_cost(goal, limits, quality, double risk=*) except? -1
@cython.locals(delay_ms=double, jitter_ms=double, loss=double, links=long, hops=long)
cpdef in_series(parts)
