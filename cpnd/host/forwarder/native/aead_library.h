/* What aead.c needs from a library of ciphers. All of them give the same bytes. */
#pragma once

#include "bytes.h"

enum { NONCE_BYTES = 12 };

struct aead_message {
    uint8_t nonce[NONCE_BYTES];
    const uint8_t *associated, *in;
    uint8_t *out; /* the tag follows the text here */
    size_t associated_size, size;
};

struct aead_library {
    const char *name;
    /* NULL if this host lacks the library, or the library this cipher. */
    void *(*load)(bool is_chacha);
    void (*unload)(void *cipher);
    void *(*new_context)(void *cipher, const uint8_t *key, bool seals);
    void (*free_context)(void *cipher, void *context);
    bool (*seal)(void *cipher, void *context, const struct aead_message *message);
    bool (*open)(void *cipher, void *context, const struct aead_message *message);
};

extern const struct aead_library IPSEC_MB, OPENSSL;
