/* One direction of a session's cipher, with the nonces of Noise. A library does the work. */
#pragma once

#include <stdlib.h>

#include "bytes.h"

struct aead_library;

struct suite {
    const struct aead_library *library;
    void *cipher; /* the library's own */
    bool is_chacha;
};

struct aead {
    const struct suite *suite;
    void *context; /* the library's own */
};

/* Takes the faster library that has the cipher, unless $CPND_CIPHER_LIBRARY is "openssl".
 * False if neither has it. */
bool suite_load(struct suite *suite, const char *name);
void suite_free(struct suite *suite);
const char *suite_library(const struct suite *suite);

bool aead_init(struct aead *aead, const struct suite *suite, const uint8_t *key, bool seals);
void aead_free(struct aead *aead);

/* Writes `size` bytes and then the tag. */
bool aead_seal(struct aead *aead, uint32_t counter, const uint8_t *associated,
               size_t associated_size, const uint8_t *plain, size_t size, uint8_t *sealed);
/* Opens `size` bytes in place. The tag follows them. */
bool aead_open(struct aead *aead, uint32_t counter, const uint8_t *associated,
               size_t associated_size, uint8_t *text, size_t size);
