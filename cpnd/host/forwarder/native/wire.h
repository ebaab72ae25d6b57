/* The wire format and its limits, as in cpnd/protocol/wire.py and engine.py. */
#pragma once

#include <stdint.h>

enum { NOTE = 0x01 }; /* the first byte of an opened payload that is no IP packet */
enum { INITIATION = 0x11, RESPONSE = 0x12, TRANSPORT = 0x13 };
enum { KIND_DUMB = 1, KIND_FRAGMENT = 2, KIND_CARRIER = 6, KIND_RECEIPT, KIND_POLL, KIND_PRESSURE };
enum { FLAG_STAMPED = 1, FLAG_PROTECTED = 2, FLAG_RETURNED = 4, FLAG_MOVED = 8, FLAG_PROMPT = 16 };

/* Offsets in a dumb packet's header. */
enum {
    DUMB_FLAGS = 1,
    DUMB_CLASS = 2,
    DUMB_TAG = 4,
    DUMB_POSITION = 5,
    DUMB_HOPS = 6,
    DUMB_SOURCE = 7,
    DUMB_ROUTE = 9,
};

enum {
    KEY_BYTES = 32,
    TAG_BYTES = 16,
    HOP_BYTES = 3,
    STAMP_BYTES = 4,
    FRAME_HEADER_BYTES = 10,
    PAYLOAD_HEADER_BYTES = 8,
    FRAGMENT_HEADER_BYTES = 5,
    FRAME_OVERHEAD = FRAME_HEADER_BYTES + TAG_BYTES,
    PAYLOAD_OVERHEAD = PAYLOAD_HEADER_BYTES + TAG_BYTES,

    MAX_HOPS = 60,
    MAX_HANDSHAKE_BYTES = 512,
    MAX_FRAGMENTS = 64,
    MAX_FRAME_BYTES = 20000,
    MAX_PACKET_BYTES = 65535 + 40,
    MIN_DATAGRAM_BYTES = 512,
    MAX_DUMB_HEADER_BYTES = DUMB_ROUTE + HOP_BYTES * MAX_HOPS + STAMP_BYTES * (MAX_HOPS + 1),

    NODE_IDS = 0x10000,
    TAGS = 256,
    FLOW_BUCKETS = 256,
    HOLD = 255,
    MAX_WAITING_PACKETS = 2048,
    MAX_WAITING_BYTES = 16 << 20,
    LINK_WINDOW = 8192,
    END_TO_END_WINDOW = 131072,
    MAX_REASSEMBLIES = 4,
};

#define MAX_COUNTER 0xFFFFFFFFu
#define NOTICE_INTERVAL_S 0.1

enum layer { LAYER_LINK, LAYER_END_TO_END };
enum priority { PRIORITY_DATA, PRIORITY_CONTROL, PRIORITY_URGENT };

#define DROP_REASONS(X)                                                                         \
    X(malformed_datagram) X(unknown_link_session) X(link_authentication) X(link_replay)         \
    X(malformed_frame) X(off_route) X(no_next_link) X(no_link_session) X(too_big)               \
    X(fragment_lost) X(malformed_payload) X(unknown_session) X(payload_authentication)          \
    X(duplicate) X(spoofed_source) X(wrong_destination) X(malformed_packet) X(multicast)        \
    X(foreign_source) X(no_destination) X(waiting_queue_full) X(session_exhausted)              \
    X(link_queue_full) X(standing_queue) X(stale)                                               \
    X(send_failed) X(send_buffer_full) X(over_interface_mtu) X(tun_write_failed) X(tunnel_loop) \
    X(overload) X(control_queue_full) X(parcel_queue_full) X(stranger_queue_full)               \
    X(out_of_memory)

#define AS_FIELD(name) uint64_t name;
struct drops {
    DROP_REASONS(AS_FIELD)
};
#undef AS_FIELD
