/* The ECN field of an inner packet (RFC 3168). */
#pragma once

#include "../inner.h"

enum { ECN_CE = 3 };

static inline uint16_t ecn_of(const uint8_t *packet)
{
    return (packet[0] >> 4 == 4 ? packet[1] : packet[1] >> 4) & ECN_CE;
}

/* Sets "congestion experienced", if the packet's transport understands that. */
static inline void ecn_mark(uint8_t *packet, size_t size)
{
    if (size < IPV4_BYTES || !ecn_of(packet))
        return;
    if (packet[0] >> 4 == 6) {
        packet[1] |= ECN_CE << 4;
    } else if (packet[0] >> 4 == 4) {
        uint32_t sum = (load16(packet + IPV4_CHECKSUM) ^ 0xFFFF) + ECN_CE - ecn_of(packet);
        packet[1] |= ECN_CE;
        store16(packet + IPV4_CHECKSUM, ~(sum + (sum >> 16))); /* RFC 1624 */
    }
}
