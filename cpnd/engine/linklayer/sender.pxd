cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.context cimport Context
from cpnd.engine.linklayer.fair_queue cimport FairQueue, FlowQueue
from cpnd.engine.linklayer.history cimport History, SentPacket
from cpnd.engine.linklayer.line cimport Line
from cpnd.engine.linklayer.packet cimport Packet
from cpnd.engine.links.link cimport Link
from cpnd.engine.wire cimport stamp_of
from cpnd.native.buffer cimport Buffer

cdef int64_t CONTROL, DATA, PACKET_OVERHEAD_BYTES, MAX_QUEUED_BYTES, LEAST_QUEUE_BYTES
cdef int64_t CONGESTED, ECN_MASK, ECN_SHIFT, HAS_SPARE, LIGHT, MAX_DISTANCE, MOVED, POLL
cdef int64_t RANGE_BYTES, RECEIPT_BYTES, RETURNED, SPILT, BATCH_STRIKES
cdef double MAX_RECEIPT_DELAY_S, OWN_QUEUE_S, QUEUE_S, STALE_S, SPARE_AFTER_S, FORGET_S
cdef double FIRST_ROUND_TRIP_S, SUSPECT_MARGIN_S, MAX_POLL_INTERVAL_S, RETRANSMIT_SHARE
cdef double MAX_RETRANSMIT_CREDIT, PACING_BURST_S, SPARE_PACING_GAIN, ALL_LIGHT_BYTES_PER_S
cdef double ALL_LIGHT_BURST_S, INFINITY


@cython.final
cdef class Sender:
    cdef Context _context
    cdef Link _link
    cdef object _divert
    cdef Line line
    cdef FairQueue queue
    cdef History _history
    cdef bint is_on, is_suspect, _has_lost_batch
    cdef double ceiling, _latest_round_trip_s, _credit, _answered_at, _sent_at, _offered_at
    cdef double _suspected_at, _free_at, _own_at, _sure_since, _light_until
    cdef int64_t _acked_end, _lost, _retransmits, _copies, _marked, _dropped, _batch_strikes

    cdef model(self, double now)
    cdef double rate(self)
    cdef double _pace(self)
    cdef double wait_s(self)
    cdef double line_wait_s(self)
    cdef offer(self, Packet packet, double now)
    cdef _shed(self, int64_t most_bytes, double now)
    cdef Packet _pop(self, FlowQueue flow)
    @cython.locals(after=Packet)
    cdef _discard(self, FlowQueue flow, Packet packet, str reason, double now)
    cdef bint _has_room(self, double now)
    cdef _serve(self, double now)
    cdef _send(self, Packet packet, double now, int64_t priority)
    cdef bint _put(self, Packet packet, int64_t number, double now, int64_t priority)
    cdef bint _repairs(self, Packet packet)
    @cython.locals(newest=SentPacket, index=int64_t, number=int64_t)
    cdef on_receipt(self, Buffer body, double now)
    cdef _measure(self, SentPacket sent, int64_t stamp, int64_t acked_bytes, double now)
    cdef _judge_batching(self, SentPacket sent, bint has_arrived)
    cdef double _lost_at(self, SentPacket sent)
    cdef _find_losses(self, double now)
    cdef _retransmit(self, Packet packet, double now)
    cdef double _suspect_at(self)
    cdef double _poll_at(self)
    cdef double next_deadline(self)
    cdef expire(self, double now)
    cdef keep_polling(self, double now)
    cdef _poll(self, double now)
    cdef _copy(self, Packet packet)
    @cython.locals(flow=FlowQueue, packet=Packet)
    cdef _copy_all(self)
    cdef clear(self)


cdef int64_t _priority_of(Packet packet)
