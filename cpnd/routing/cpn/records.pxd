cimport cython
from libc.stdint cimport int64_t

from cpnd.routing.goals cimport make_quality

cdef int64_t _TOP, _LAYERED, _BACKUP, _MOST_AGE, _MOST_DOUBT
cdef double _LARGEST, _DOWN


@cython.final
cdef class Record:
    cdef public double base_delay_ms, load_bps, doubt, capacity_bps, age_s
    cdef public bint layered, backup, up
    cdef public int64_t hop
    cdef public object quality

    @cython.locals(record=Record)
    cpdef Record copy(self, int64_t hop, bint up, double load_bps)


@cython.locals(record=Record, rate_bps=double, capacity_bps=double, measured_at=double)
cpdef Record record_of(link, double now)
@cython.locals(record=Record, flags=int64_t)
cpdef bytes pack_links(links, double now=*)
@cython.locals(delay_ms=double, jitter_ms=double, loss=double)
cdef bytes _pack_record(Record record)
@cython.locals(
    end=int64_t, size=int64_t, is_finite=bint, number=int64_t, peer=int64_t, delay_ms=double,
    base_ms=double, jitter_ms=double, loss=double, load=double, capacity=double, flags=int64_t,
    doubt=double, record=Record
)
cpdef list unpack_links(bytes links)
