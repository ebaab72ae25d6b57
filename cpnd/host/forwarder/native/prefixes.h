/* Finds the node that owns an address, by longest prefix. All zeros is an empty table. */
#pragma once

#include "bytes.h"

/* A prefix comes packed: 16 bytes of address, its size in bytes, its length in bits, its owner. */
enum { PACKED_PREFIX_BYTES = 22 };

struct prefix_key {
    uint64_t high, low;
};

struct prefixes {
    struct prefix_slot {
        struct prefix_key key;
        uint16_t level;
        uint32_t node; /* or a group of gateways; 0 marks a free slot */
    } *slots;
    size_t capacity;
    struct prefix_lengths {
        uint8_t bits[129]; /* longest first */
        uint8_t count;
    } lengths[2];
};

/* False if a prefix is malformed or memory ran out. */
bool prefixes_build(struct prefixes *table, const uint8_t *packed, size_t size);
void prefixes_free(struct prefixes *table);
/* 0 if there is none. */
uint32_t prefixes_owner(const struct prefixes *table, const uint8_t *address, size_t size);
