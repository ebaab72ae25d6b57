cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.context cimport Context
from cpnd.engine.ip.header cimport Header
from cpnd.engine.ip.prefixes cimport PrefixTable
from cpnd.engine.links.session cimport Session
from cpnd.engine.output cimport Ends
from cpnd.engine.table cimport Table
from cpnd.native.buffer cimport Buffer, allocate, buffer_of

cdef int64_t DATA, DNS_PORT, HEADER_BYTES, MAX_FRAME_BYTES, MAX_HANDSHAKE_BYTES, PADDING, TAG_BYTES
cdef int64_t TRANSPORT, UDP
cdef double NEVER


@cython.final
cdef class Device:
    cdef int64_t id, sent_bytes, received_bytes
    cdef PrefixTable prefixes
    cdef Session session
    cdef Ends ends
    cdef list waiting
    cdef double sent_at, heard_at, demanded_at, owes_since, owed_since


@cython.final
cdef class Devices:
    cdef Context _context
    cdef object _turn
    cdef Header _header
    cdef Table _devices, _sessions
    cdef PrefixTable _addresses, _own_addresses
    cdef Buffer _plain, _sealed
    cdef bint exist

    @cython.locals(device=Device)
    cpdef configure(self, devices, own_addresses, kept)
    @cython.locals(session=Session)
    cpdef remove_session(self, index)
    cdef Device _known(self, id_)
    cdef Device at_source(self, Header header)
    cdef Device at_destination(self, Header header)
    cdef bint claims(self, Buffer datagram) except -1
    @cython.locals(session=Session, device=Device)
    cdef bint open(self, Buffer datagram, Ends ends) except -1
    @cython.locals(length=int64_t)
    cdef bint _accept(self, Device device, Buffer packet) except -1
    cdef _use(self, Device device, Session session)
    @cython.locals(device=Device)
    cdef bint take(self, Buffer packet) except -1
    cdef _wait(self, Device device, Buffer packet)
    @cython.locals(_=int64_t)
    cdef _send(self, Device device, Buffer packet)


cdef int64_t _swapped(int64_t word) except? -1
