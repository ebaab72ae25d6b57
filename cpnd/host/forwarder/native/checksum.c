#include "checksum.h"

#include <arpa/inet.h>

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define WIDEST_VECTORS __attribute__((target_clones("avx2", "default")))
#else
#define WIDEST_VECTORS
#endif

typedef uint64_t lanes __attribute__((vector_size(32)));
enum { BLOCK_BYTES = 2 * sizeof(lanes) };

/* Each lane adds whole 64-bit words, which overflow, and their upper halves, which do not. The sum
 * of the lower halves follows from the two, so a word costs a shift and two additions. */
WIDEST_VECTORS static uint64_t sum_blocks(const uint8_t *data, size_t blocks)
{
    lanes wholes[2] = {0}, uppers[2] = {0};
    for (; blocks; blocks--) {
        for (int half = 0; half < 2; half++, data += sizeof(lanes)) {
            lanes words;
            memcpy(&words, data, sizeof words);
            wholes[half] += words;
            uppers[half] += words >> 32;
        }
    }
    lanes upper = uppers[0] + uppers[1], sums = wholes[0] + wholes[1] - (upper << 32) + upper;
    return sums[0] + sums[1] + sums[2] + sums[3];
}

uint64_t checksum_add(uint64_t sum, const uint8_t *data, size_t size)
{
    size_t at = size - size % BLOCK_BYTES;
    if (at)
        sum += sum_blocks(data, at / BLOCK_BYTES);
    for (uint32_t word; at + sizeof word <= size; at += sizeof word) {
        memcpy(&word, data + at, sizeof word);
        sum += word;
    }
    for (; at < size; at++)
        sum += htons((uint16_t)(at % 2 ? data[at] : data[at] << 8));
    return sum;
}

uint16_t checksum_fold(uint64_t sum)
{
    /* Adding a number to itself, turned by half, leaves the sum and its carry in the upper half. */
    uint32_t half = (uint32_t)((sum + (sum << 32 | sum >> 32)) >> 32);
    return (uint16_t)((half + (half << 16 | half >> 16)) >> 16);
}

uint64_t checksum_pseudo(const struct inner *packet, size_t length)
{
    uint64_t sum = (uint64_t)htons(packet->protocol) + htons((uint16_t)length);
    return checksum_add(sum, packet->source, 2 * packet->address_bytes);
}

void checksum_store(uint8_t *field, uint64_t sum)
{
    uint16_t value = (uint16_t)~checksum_fold(sum);
    memcpy(field, &value, 2);
}

void set_packet_size(uint8_t *packet, size_t size)
{
    if (packet[0] >> 4 == 6) {
        store16(packet + IPV6_LENGTH, (uint32_t)(size - IPV6_BYTES));
        return;
    }
    store16(packet + IPV4_LENGTH, (uint32_t)size);
    store16(packet + IPV4_CHECKSUM, 0);
    checksum_store(packet + IPV4_CHECKSUM, checksum_add(0, packet, (packet[0] & 15u) * 4));
}
