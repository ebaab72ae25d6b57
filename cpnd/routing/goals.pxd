cimport cython

cpdef make_quality(delay_ms, jitter_ms, loss, hops)
@cython.locals(delay_ms=double, jitter_ms=double, loss=double, links=long, hops=long)
cpdef in_series(parts)
