cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.bits cimport BitRing
from cpnd.engine.ip.header cimport Header
from cpnd.engine.ip.prefixes cimport PrefixTable


@cython.final
cdef class _Rule:
    cdef int64_t class_id
    cdef BitRing _dscp, _protocols, _ports
    cdef PrefixTable _sources, _destinations

    cdef bint matches(self, Header header) except -1


@cython.final
cdef class Classifier:
    cdef list _rules
    cdef bint reads_ports

    @cython.locals(rule=_Rule)
    cpdef int64_t classify(self, Header header) except? -1
