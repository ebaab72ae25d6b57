/* AES-256-GCM from libipsec-mb, on x86-64. A call costs a quarter of what OpenSSL's does.
 *
 * The library is loaded at run time, so that a build still runs on a host that lacks it. Its
 * ChaCha20-Poly1305 is no faster than OpenSSL's, and is not used.
 */
#include "aead_library.h"

#if defined(__x86_64__) && __has_include(<intel-ipsec-mb.h>)

#include <dlfcn.h>
#include <intel-ipsec-mb.h>
#include <openssl/crypto.h>
#include <stdio.h>
#include <stdlib.h>

#include "wire.h"

enum { KEYS_ALIGNMENT = 64 };

#define FIND(library, function) ((__typeof__(function) *)dlsym(library, #function))

/* The code that the library chose for this processor. */
struct gcm {
    aes_gcm_pre_t expand_key;
    aes_gcm_enc_dec_t encrypt, decrypt;
};

/* Only the version of the header will do: the layout of its structures is part of the interface. */
static void *open_library(void)
{
    char name[32];
    snprintf(name, sizeof name, "libIPSec_MB.so.%d", IMB_VERSION_NUM >> 16);
    void *library = dlopen(name, RTLD_NOW | RTLD_LOCAL);
    if (!library)
        return NULL;
    __typeof__(imb_get_version) *version = FIND(library, imb_get_version);
    if (version && version() >> 8 == IMB_VERSION_NUM >> 8)
        return library;
    dlclose(library);
    return NULL;
}

static void *load(bool is_chacha)
{
    void *library = is_chacha ? NULL : open_library();
    IMB_MGR *manager = library ? FIND(library, alloc_mb_mgr)(0) : NULL;
    if (!manager)
        return NULL;
    IMB_ARCH processor = IMB_ARCH_NONE;
    FIND(library, init_mb_mgr_auto)(manager, &processor);
    bool is_usable = processor >= IMB_ARCH_SSE && !FIND(library, imb_get_errno)(manager);
    struct gcm *gcm = is_usable ? malloc(sizeof *gcm) : NULL;
    if (gcm)
        *gcm = (struct gcm){manager->gcm256_pre, manager->gcm256_enc, manager->gcm256_dec};
    FIND(library, free_mb_mgr)(manager); /* 200 KB of queues for jobs, which direct calls lack */
    return gcm;
}

static void *new_context(void *cipher, const uint8_t *key, bool seals __attribute__((unused)))
{
    const struct gcm *gcm = cipher;
    void *keys;
    if (posix_memalign(&keys, KEYS_ALIGNMENT, sizeof(struct gcm_key_data)))
        return NULL;
    gcm->expand_key(key, keys);
    return keys;
}

static void free_context(void *cipher __attribute__((unused)), void *keys)
{
    OPENSSL_cleanse(keys, sizeof(struct gcm_key_data));
    free(keys);
}

static bool seal_message(void *cipher, void *keys, const struct aead_message *m)
{
    const struct gcm *gcm = cipher;
    struct gcm_context_data scratch;
    gcm->encrypt(keys, &scratch, m->out, m->in, m->size, m->nonce, m->associated,
                 m->associated_size, m->out + m->size, TAG_BYTES);
    return true;
}

static bool open_message(void *cipher, void *keys, const struct aead_message *m)
{
    const struct gcm *gcm = cipher;
    struct gcm_context_data scratch;
    uint8_t tag[TAG_BYTES];
    gcm->decrypt(keys, &scratch, m->out, m->in, m->size, m->nonce, m->associated,
                 m->associated_size, tag, TAG_BYTES);
    return !CRYPTO_memcmp(tag, m->out + m->size, TAG_BYTES);
}

const struct aead_library IPSEC_MB = {
    "ipsec-mb", load, free, new_context, free_context, seal_message, open_message,
};

#else

const struct aead_library IPSEC_MB = {.name = "ipsec-mb"};

#endif
