cimport cython
from libc.stdint cimport uint8_t, uint64_t
from libc.stdlib cimport free
from posix.stdlib cimport posix_memalign

from cpnd.native.cipher cimport KEY_BYTES, TAG_BYTES, Cipher, Text

import errno


cdef extern from "<intel-ipsec-mb.h>":
    struct gcm_key_data:
        pass
    struct gcm_context_data:
        pass
    ctypedef void (*aes_gcm_pre_t)(const void *, gcm_key_data *) noexcept
    ctypedef void (*aes_gcm_enc_dec_t)(
        const gcm_key_data *, gcm_context_data *, uint8_t *, const uint8_t *, uint64_t,
        const uint8_t *, const uint8_t *, uint64_t, uint8_t *, uint64_t,
    ) noexcept
    ctypedef struct IMB_MGR:
        aes_gcm_pre_t gcm256_pre
        aes_gcm_enc_dec_t gcm256_enc, gcm256_dec
    ctypedef enum IMB_ARCH:
        IMB_ARCH_NONE, IMB_ARCH_SSE
    unsigned IMB_VERSION_NUM
    unsigned imb_get_version()
    IMB_MGR *alloc_mb_mgr(uint64_t)
    void init_mb_mgr_auto(IMB_MGR *, IMB_ARCH *)
    int imb_get_errno(IMB_MGR *)
    void free_mb_mgr(IMB_MGR *)

cdef extern from "<openssl/crypto.h>":
    int CRYPTO_memcmp(const void *, const void *, size_t)
    void OPENSSL_cleanse(void *, size_t)

cdef extern from "<cpuid.h>":
    int __get_cpuid(unsigned, unsigned *, unsigned *, unsigned *, unsigned *)
    unsigned bit_OSXSAVE


@cython.final
cdef class IpsecMb:
    cdef aes_gcm_pre_t expand_key
    cdef aes_gcm_enc_dec_t encrypt, decrypt

    name = "ipsec-mb"

    def __init__(self):
        cdef unsigned a, b, features = 0, d
        cdef IMB_ARCH processor = IMB_ARCH_NONE
        # The layout of its structures is part of its interface.
        if imb_get_version() >> 8 != IMB_VERSION_NUM >> 8:
            raise OSError(errno.ENOTSUP, "libipsec-mb is not the version that cpnd was built for")
        # It takes AVX for usable wherever the processor names it, and some virtual machines do so
        # with XSAVE switched off.
        __get_cpuid(1, &a, &b, &features, &d)
        if not features & bit_OSXSAVE:
            raise OSError(errno.ENOTSUP, "this processor has no XSAVE")
        cdef IMB_MGR *manager = alloc_mb_mgr(0)
        if not manager:
            raise MemoryError
        init_mb_mgr_auto(manager, &processor)
        cdef bint is_usable = processor >= IMB_ARCH_SSE and not imb_get_errno(manager)
        self.expand_key = manager.gcm256_pre
        self.encrypt, self.decrypt = manager.gcm256_enc, manager.gcm256_dec
        free_mb_mgr(manager)  # 200 KB of queues for jobs, which direct calls do not use
        if not is_usable:
            raise OSError(errno.ENOTSUP, "libipsec-mb does not support this processor")

    def cipher(self, bytes key not None, bint seals):
        cdef _Gcm made = _Gcm()
        if len(key) != KEY_BYTES:
            raise ValueError("a key has 32 bytes")
        if posix_memalign(<void **>&made.keys, 64, sizeof(gcm_key_data)):
            raise MemoryError
        self.expand_key(<const uint8_t *>key, made.keys)
        made.encrypt_text, made.decrypt_text = self.encrypt, self.decrypt
        return made


@cython.final
cdef class _Gcm(Cipher):
    cdef gcm_key_data *keys
    cdef aes_gcm_enc_dec_t encrypt_text, decrypt_text

    def __dealloc__(self):
        if self.keys:
            OPENSSL_cleanse(self.keys, sizeof(gcm_key_data))
            free(self.keys)

    cdef bint encrypt(self, Text *text) noexcept:
        self.run(self.encrypt_text, text, text.target + text.size)
        return True

    cdef bint decrypt(self, Text *text) noexcept:
        cdef uint8_t tag[TAG_BYTES]
        self.run(self.decrypt_text, text, tag)
        return not CRYPTO_memcmp(tag, text.target + text.size, TAG_BYTES)

    cdef inline void run(self, aes_gcm_enc_dec_t function, Text *text, uint8_t *tag) noexcept:
        cdef gcm_context_data scratch
        function(
            self.keys, &scratch, text.target, text.source, text.size,
            text.nonce, text.associated, text.associated_size, tag, TAG_BYTES,
        )
