#include "aead.h"

#include <stdlib.h>
#include <strings.h>

#include "aead_library.h"

bool suite_load(struct suite *suite, const char *name)
{
    suite->is_chacha = !strcmp(name, "chachapoly");
    if (!suite->is_chacha && strcmp(name, "aesgcm"))
        return false;
    const char *wanted = getenv("CPND_CIPHER_LIBRARY");
    bool is_fast_wanted = !wanted || strcasecmp(wanted, OPENSSL.name);
    if (is_fast_wanted && IPSEC_MB.load && (suite->cipher = IPSEC_MB.load(suite->is_chacha)))
        suite->library = &IPSEC_MB;
    else if ((suite->cipher = OPENSSL.load(suite->is_chacha)))
        suite->library = &OPENSSL;
    return suite->cipher;
}

void suite_free(struct suite *suite)
{
    if (suite->cipher)
        suite->library->unload(suite->cipher);
}

const char *suite_library(const struct suite *suite) { return suite->library->name; }

bool aead_init(struct aead *aead, const struct suite *suite, const uint8_t *key, bool seals)
{
    aead->suite = suite;
    aead->context = suite->library->new_context(suite->cipher, key, seals);
    return aead->context;
}

void aead_free(struct aead *aead)
{
    if (aead->context)
        aead->suite->library->free_context(aead->suite->cipher, aead->context);
}

/* The rest of the nonce is zero. */
static void set_counter(const struct suite *suite, struct aead_message *message, uint32_t counter)
{
    if (suite->is_chacha)
        store32(message->nonce + 4, __builtin_bswap32(counter));
    else
        store32(message->nonce + 8, counter);
}

bool aead_seal(struct aead *aead, uint32_t counter, const uint8_t *associated,
               size_t associated_size, const uint8_t *plain, size_t size, uint8_t *sealed)
{
    const struct suite *suite = aead->suite;
    struct aead_message message = {{0}, associated, plain, sealed, associated_size, size};
    set_counter(suite, &message, counter);
    return suite->library->seal(suite->cipher, aead->context, &message);
}

bool aead_open(struct aead *aead, uint32_t counter, const uint8_t *associated,
               size_t associated_size, uint8_t *text, size_t size)
{
    const struct suite *suite = aead->suite;
    struct aead_message message = {{0}, associated, text, text, associated_size, size};
    set_counter(suite, &message, counter);
    return suite->library->open(suite->cipher, aead->context, &message);
}
