#include "prefixes.h"

#include <stdlib.h>

static uint64_t load64(const uint8_t *at) { return (uint64_t)load32(at) << 32 | load32(at + 4); }

static uint64_t leading(uint64_t word, unsigned bits)
{
    return bits >= 64 ? word : word & ~(UINT64_MAX >> bits);
}

static struct prefix_key key_of(const uint8_t *address, size_t size, unsigned bits)
{
    if (size == 4)
        return (struct prefix_key){leading((uint64_t)load32(address) << 32, bits), 0};
    return (struct prefix_key){leading(load64(address), bits),
                               bits > 64 ? leading(load64(address + 8), bits - 64) : 0};
}

static uint16_t level_of(size_t size, unsigned bits) { return (uint16_t)(size << 8 | bits); }

static uint64_t mix(uint64_t value)
{
    value = (value ^ value >> 32) * 0x9E3779B97F4A7C15u;
    return value ^ value >> 32;
}

static struct prefix_slot *slot_for(const struct prefixes *table, struct prefix_key key,
                                    uint16_t level)
{
    for (size_t at = (size_t)mix(mix(key.high + level) ^ key.low);; at++) {
        struct prefix_slot *slot = &table->slots[at & (table->capacity - 1)];
        if (!slot->node ||
            (slot->level == level && slot->key.high == key.high && slot->key.low == key.low))
            return slot;
    }
}

bool prefixes_build(struct prefixes *table, const uint8_t *packed, size_t size)
{
    bool is_used[2][129] = {0};
    *table = (struct prefixes){.capacity = 16};
    while (table->capacity < 2 * size / PACKED_PREFIX_BYTES)
        table->capacity *= 2;
    table->slots = calloc(table->capacity, sizeof *table->slots);
    if (!table->slots || size % PACKED_PREFIX_BYTES)
        return false;
    for (const uint8_t *at = packed; at < packed + size; at += PACKED_PREFIX_BYTES) {
        unsigned bytes = at[16], bits = at[17];
        if ((bytes != 4 && bytes != 16) || bits > 8 * bytes)
            return false;
        struct prefix_slot slot = {key_of(at, bytes, bits), level_of(bytes, bits), load32(at + 18)};
        *slot_for(table, slot.key, slot.level) = slot;
        is_used[bytes == 16][bits] = true;
    }
    for (int family = 0; family < 2; family++) {
        struct prefix_lengths *lengths = &table->lengths[family];
        for (int bits = 128; bits >= 0; bits--)
            if (is_used[family][bits])
                lengths->bits[lengths->count++] = (uint8_t)bits;
    }
    return true;
}

void prefixes_free(struct prefixes *table) { free(table->slots); }

uint32_t prefixes_owner(const struct prefixes *table, const uint8_t *address, size_t size)
{
    const struct prefix_lengths *lengths = &table->lengths[size == 16];
    for (size_t at = 0; at < lengths->count; at++) {
        unsigned bits = lengths->bits[at];
        uint32_t node = slot_for(table, key_of(address, size, bits), level_of(size, bits))->node;
        if (node)
            return node;
    }
    return 0;
}
