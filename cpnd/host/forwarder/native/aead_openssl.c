/* Both ciphers from OpenSSL's libcrypto, on any processor. */
#include <openssl/core_dispatch.h>
#include <openssl/core_names.h>
#include <openssl/evp.h>
#include <openssl/provider.h>
#include <stdlib.h>
#include <strings.h>

#include "aead_library.h"
#include "wire.h"

/* The functions of the provider that EVP chose, as provider-cipher(7) describes them. Calling them
 * directly spares EVP's look-ups of parameters by name, a large part of a header's cost. */
struct openssl_cipher {
    EVP_CIPHER *fetched; /* it keeps the provider loaded */
    OSSL_FUNC_cipher_newctx_fn *new_context;
    OSSL_FUNC_cipher_freectx_fn *free_context;
    OSSL_FUNC_cipher_encrypt_init_fn *begin_seal;
    OSSL_FUNC_cipher_decrypt_init_fn *begin_open;
    OSSL_FUNC_cipher_update_fn *update;
    OSSL_FUNC_cipher_final_fn *finish;
    OSSL_FUNC_cipher_get_ctx_params_fn *get_parameters;
};

/* An algorithm's names have colons between them. */
static bool is_named(const OSSL_ALGORITHM *algorithm, const char *name)
{
    for (const char *at = algorithm->algorithm_names; *at; at += *at == ':') {
        size_t length = strcspn(at, ":");
        if (length == strlen(name) && !strncasecmp(at, name, length))
            return true;
        at += length;
    }
    return false;
}

static void take_functions(struct openssl_cipher *cipher, const OSSL_DISPATCH *function)
{
    for (; function->function_id; function++) {
        switch (function->function_id) {
        case OSSL_FUNC_CIPHER_NEWCTX:
            cipher->new_context = OSSL_FUNC_cipher_newctx(function);
            break;
        case OSSL_FUNC_CIPHER_FREECTX:
            cipher->free_context = OSSL_FUNC_cipher_freectx(function);
            break;
        case OSSL_FUNC_CIPHER_ENCRYPT_INIT:
            cipher->begin_seal = OSSL_FUNC_cipher_encrypt_init(function);
            break;
        case OSSL_FUNC_CIPHER_DECRYPT_INIT:
            cipher->begin_open = OSSL_FUNC_cipher_decrypt_init(function);
            break;
        case OSSL_FUNC_CIPHER_UPDATE:
            cipher->update = OSSL_FUNC_cipher_update(function);
            break;
        case OSSL_FUNC_CIPHER_FINAL:
            cipher->finish = OSSL_FUNC_cipher_final(function);
            break;
        case OSSL_FUNC_CIPHER_GET_CTX_PARAMS:
            cipher->get_parameters = OSSL_FUNC_cipher_get_ctx_params(function);
            break;
        }
    }
}

static bool fetch(struct openssl_cipher *cipher, const char *name)
{
    if (!(cipher->fetched = EVP_CIPHER_fetch(NULL, name, NULL)))
        return false;
    const OSSL_PROVIDER *provider = EVP_CIPHER_get0_provider(cipher->fetched);
    int fleeting;
    const OSSL_ALGORITHM *all = OSSL_PROVIDER_query_operation(provider, OSSL_OP_CIPHER, &fleeting);
    for (const OSSL_ALGORITHM *each = all; each && each->algorithm_names; each++)
        if (!cipher->new_context && is_named(each, name))
            take_functions(cipher, each->implementation);
    OSSL_PROVIDER_unquery_operation(provider, OSSL_OP_CIPHER, all);
    return cipher->new_context && cipher->free_context && cipher->begin_seal &&
           cipher->begin_open && cipher->update && cipher->finish && cipher->get_parameters;
}

static void unload(void *loaded)
{
    struct openssl_cipher *cipher = loaded;
    EVP_CIPHER_free(cipher->fetched);
    free(cipher);
}

static void *load(bool is_chacha)
{
    struct openssl_cipher *cipher = calloc(1, sizeof *cipher);
    if (!cipher || fetch(cipher, is_chacha ? "ChaCha20-Poly1305" : "AES-256-GCM"))
        return cipher;
    unload(cipher);
    return NULL;
}

static void free_context(void *loaded, void *context)
{
    const struct openssl_cipher *cipher = loaded;
    cipher->free_context(context);
}

static void *new_context(void *loaded, const uint8_t *key, bool seals)
{
    const struct openssl_cipher *cipher = loaded;
    const OSSL_PROVIDER *provider = EVP_CIPHER_get0_provider(cipher->fetched);
    void *context = cipher->new_context(OSSL_PROVIDER_get0_provider_ctx(provider));
    OSSL_FUNC_cipher_encrypt_init_fn *begin = seals ? cipher->begin_seal : cipher->begin_open;
    if (!context || begin(context, key, KEY_BYTES, NULL, 0, NULL) > 0)
        return context;
    cipher->free_context(context);
    return NULL;
}

/* When opening, this fails unless the tag is right. */
static bool run(const struct openssl_cipher *cipher, void *context, const struct aead_message *m)
{
    size_t done, extra = m->associated_size;
    return cipher->update(context, NULL, &done, extra, m->associated, extra) > 0 &&
           cipher->update(context, m->out, &done, m->size, m->in, m->size) > 0 &&
           cipher->finish(context, m->out + m->size, &done, 0) > 0;
}

static bool seal_message(void *loaded, void *context, const struct aead_message *m)
{
    const struct openssl_cipher *cipher = loaded;
    OSSL_PARAM tag[] = {
        OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_AEAD_TAG, m->out + m->size, TAG_BYTES),
        OSSL_PARAM_END,
    };
    return cipher->begin_seal(context, NULL, 0, m->nonce, NONCE_BYTES, NULL) > 0 &&
           run(cipher, context, m) && cipher->get_parameters(context, tag) > 0;
}

static bool open_message(void *loaded, void *context, const struct aead_message *m)
{
    const struct openssl_cipher *cipher = loaded;
    OSSL_PARAM tag[] = {
        OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_AEAD_TAG, m->out + m->size, TAG_BYTES),
        OSSL_PARAM_END,
    };
    return cipher->begin_open(context, NULL, 0, m->nonce, NONCE_BYTES, tag) > 0 &&
           run(cipher, context, m);
}

const struct aead_library OPENSSL = {
    "openssl", load, unload, new_context, free_context, seal_message, open_message,
};
