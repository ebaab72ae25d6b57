cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.context cimport Context
from cpnd.engine.linklayer.backlog cimport Backlog
from cpnd.engine.linklayer.history cimport History, SentPacket
from cpnd.engine.linklayer.model.line cimport Line
from cpnd.engine.linklayer.packet cimport Packet
from cpnd.engine.linklayer.receipts cimport Arrivals
from cpnd.engine.linklayer.redundancy cimport Redundancy
from cpnd.engine.linklayer.model.reordering cimport Reordering
from cpnd.engine.linklayer.schedule cimport Schedule
from cpnd.engine.links.link cimport Link
from cpnd.native.buffer cimport Buffer, allocate, buffer_of

cdef int64_t CONTROL, DATA, BULK, BUNDLE_BYTES, CODED, PROMPT
cdef int64_t ECN_MASK, ECN_SHIFT, HAS_SPARE, LIGHT, POLL, QUEUE, FRAME_OVERHEAD, GAUGE_POLLS, GAUGE_BYTES
cdef int64_t RANGE_BYTES, RECEIPT_BYTES, RETURNED, SPARE_HAS_ROOM, BATCH_STRIKES, LOADED_BYTES
cdef double MAX_RECEIPT_DELAY_S, OWN_QUEUE_S, FORGET_S, MOST_LATENESS_S, LATENESS_MEMORY_S
cdef double FIRST_ROUND_TRIP_S, SUSPECT_MARGIN_S, MAX_POLL_INTERVAL_S, RETRANSMIT_SHARE
cdef double MAX_RETRANSMIT_CREDIT, INFINITY, OVERFLOW_WAIT_S, PACKET_BYTES, OUTAGE_S


@cython.final
cdef class Sender:
    cdef Context _context
    cdef Link _link
    cdef object _divert
    cdef Line line
    cdef Backlog queue
    cdef Redundancy redundancy
    cdef Arrivals arrivals
    cdef Schedule schedule
    cdef History _history
    cdef Reordering _reordering
    cdef bint is_on, is_suspect, _has_lost_batch
    cdef double _credit, _answered_at, _sent_at, _offered_at
    cdef double _suspected_at, _sure_since, _outage_until, _lateness_s, _late_at
    cdef int64_t _acked_end, _lost, _retransmits, _copies, _batch_strikes

    cdef model(self, double now)
    cdef double wait_s(self) except? -1
    cdef double wait_for_s(self, int64_t flags) except? -1
    cdef double line_wait_s(self, double now) except? -1
    cdef bint has_room_for(self, int64_t size, int64_t count, double now) except -1
    @cython.locals(index=int64_t)
    cdef offer(self, Packet packet, double now)
    cdef _serve(self, double now)
    cdef _send(self, Packet packet, double now, int64_t priority)
    @cython.locals(index=int64_t, is_batched=bint)
    cdef bint _put(self, Packet packet, int64_t number, double now, int64_t priority, bint is_coded) except -1
    cdef Buffer _receipt_for(self, Packet packet, double now)
    cdef _send_parity(self, double now)
    cdef bint _repairs(self, Packet packet) except -1
    @cython.locals(newest=SentPacket, index=int64_t, number=int64_t)
    cdef on_receipt(self, Buffer body, double now)
    cdef _measure(self, SentPacket sent, int64_t stamp, int64_t missing, double now)
    cdef _judge_batching(self, SentPacket sent, bint has_arrived)
    cdef double _lost_at(self, SentPacket sent) except? -1
    cdef _find_losses(self, double now)
    cdef _retransmit(self, Packet packet, double now)
    cdef double _suspect_at(self) except? -1
    cdef double _patience_s(self, double now) except? -1
    cdef double _outage_end(self, double if_out, double now) except? -1
    cdef double _poll_at(self) except? -1
    cdef double next_deadline(self)
    cdef expire(self, double now)
    cdef keep_polling(self, double now)
    cdef gauge(self, double now)
    cdef _poll(self, Buffer padding, double now)
    cdef bint _copy(self, Packet packet) except -1
    @cython.locals(packet=Packet)
    cdef _copy_all(self)
    cdef clear(self)


cdef int64_t _priority_of(Packet packet) except? -1
