cimport cython
from libc.string cimport memcpy, memset

from cpnd.native.buffer cimport store32

import errno


cdef extern from "<openssl/core_dispatch.h>":
    ctypedef struct OSSL_PARAM:
        const char *key
        unsigned data_type
        void *data
        size_t data_size, return_size
    ctypedef struct OSSL_DISPATCH:
        int function_id
        void *function
    ctypedef struct OSSL_ALGORITHM:
        const char *algorithm_names
        const OSSL_DISPATCH *implementation
    enum:
        OSSL_OP_CIPHER, OSSL_PARAM_OCTET_STRING, OSSL_FUNC_CIPHER_NEWCTX, OSSL_FUNC_CIPHER_FREECTX
        OSSL_FUNC_CIPHER_ENCRYPT_INIT, OSSL_FUNC_CIPHER_DECRYPT_INIT, OSSL_FUNC_CIPHER_UPDATE
        OSSL_FUNC_CIPHER_FINAL, OSSL_FUNC_CIPHER_GET_CTX_PARAMS

cdef extern from "<openssl/provider.h>":
    ctypedef struct OSSL_PROVIDER
    const OSSL_ALGORITHM *OSSL_PROVIDER_query_operation(const OSSL_PROVIDER *, int, int *)
    void OSSL_PROVIDER_unquery_operation(const OSSL_PROVIDER *, int, const OSSL_ALGORITHM *)
    void *OSSL_PROVIDER_get0_provider_ctx(const OSSL_PROVIDER *)

cdef extern from "<openssl/evp.h>":
    ctypedef struct EVP_CIPHER
    EVP_CIPHER *EVP_CIPHER_fetch(void *, const char *, const char *)
    void EVP_CIPHER_free(EVP_CIPHER *)
    const OSSL_PROVIDER *EVP_CIPHER_get0_provider(const EVP_CIPHER *)

cdef extern from *:
    void __builtin_prefetch(const void *, int) nogil

ctypedef void *(*NewContext)(void *) noexcept
ctypedef void (*FreeContext)(void *) noexcept
ctypedef int (*Begin)(void *, const uint8_t *, size_t, const uint8_t *, size_t, OSSL_PARAM *) noexcept
ctypedef int (*Update)(void *, uint8_t *, size_t *, size_t, const uint8_t *, size_t) noexcept
ctypedef int (*Finish)(void *, uint8_t *, size_t *, size_t) noexcept
ctypedef int (*GetParameters)(void *, OSSL_PARAM *) noexcept


cdef class Cipher:
    cpdef seal(self, int64_t counter, Buffer message, int64_t start, Buffer plain, Buffer trailer):
        cdef Text text
        cdef int64_t at, header_size = message.size - start
        if not 0 <= start <= message.size:
            raise IndexError("the header lies outside its message")
        prepare(&text, self, counter, message.data + start, header_size, trailer.data, trailer.size)
        text.source, text.size = plain.data, plain.size
        text.target = message.grow(plain.size + TAG_BYTES)
        # Room that is left is for the next text. It is cold, and each store would wait for it.
        for at in range(message.size, min(message.size + plain.size, message.capacity), 64):
            __builtin_prefetch(message.data + at, 1)
        if not self.encrypt(&text):
            raise OSError(errno.EIO, "the cipher's library has failed")

    cpdef bint open(self, int64_t counter, Buffer message, int64_t start, int64_t end) except -1:
        cdef Text text
        if start < 0 or end - start < TAG_BYTES or end > message.size:
            raise IndexError("the text lies outside its message")
        prepare(&text, self, counter, message.data, start, message.data + end, message.size - end)
        text.source = text.target = message.data + start
        text.size = end - start - TAG_BYTES
        return self.decrypt(&text)

    cdef bint encrypt(self, Text *text) noexcept:
        return False

    cdef bint decrypt(self, Text *text) noexcept:
        return False


cdef inline int prepare(
    Text *text,
    Cipher cipher,
    int64_t counter,
    const uint8_t *header,
    int64_t header_size,
    const uint8_t *trailer,
    int64_t trailer_size,
) except -1:
    cdef int at
    if header_size > MAX_HEADER_BYTES:
        raise ValueError("the header is too long")
    memset(text.nonce, 0, NONCE_BYTES)
    if cipher.is_little_endian:
        for at in range(4):
            text.nonce[4 + at] = <uint8_t>(counter >> 8 * at)
    else:
        store32(text.nonce + 8, counter)
    text.associated, text.associated_size = header, header_size
    if trailer_size:
        memcpy(text.joined, header, header_size)
        if trailer_size >= TAG_BYTES:  # a constant size needs no call
            memcpy(text.joined + header_size, trailer + trailer_size - TAG_BYTES, TAG_BYTES)
        else:
            memcpy(text.joined + header_size, trailer, trailer_size)
        text.associated = text.joined
        text.associated_size += min(trailer_size, <int64_t>TAG_BYTES)


@cython.final
cdef class OpenSsl:
    """It calls the functions of the provider that EVP chose, as provider-cipher(7) describes them.

    That spares EVP's look-ups of parameters by name, which are a large part of a header's cost.
    """

    cdef EVP_CIPHER *fetched  # it keeps the provider loaded
    cdef void *provider_context
    cdef bint is_chacha
    cdef NewContext new_context
    cdef FreeContext free_context
    cdef Begin begin_seal, begin_open
    cdef Update update
    cdef Finish finish
    cdef GetParameters get_parameters

    name = "openssl"

    def __init__(self, str cipher):
        cdef bytes wanted = {"aesgcm": b"aes-256-gcm", "chachapoly": b"chacha20-poly1305"}[cipher]
        cdef const OSSL_PROVIDER *provider
        cdef const OSSL_ALGORITHM *offered
        cdef int is_fleeting, at = 0
        self.is_chacha = cipher == "chachapoly"
        self.fetched = EVP_CIPHER_fetch(NULL, wanted, NULL)
        if self.fetched:
            provider = EVP_CIPHER_get0_provider(self.fetched)
            self.provider_context = OSSL_PROVIDER_get0_provider_ctx(provider)
            offered = OSSL_PROVIDER_query_operation(provider, OSSL_OP_CIPHER, &is_fleeting)
            while offered and offered[at].algorithm_names and not self.new_context:
                if wanted in (<bytes>offered[at].algorithm_names).lower().split(b":"):
                    self.take_functions(offered[at].implementation)
                at += 1
            OSSL_PROVIDER_unquery_operation(provider, OSSL_OP_CIPHER, offered)
        if not (
            self.new_context and self.free_context and self.begin_seal and self.begin_open
            and self.update and self.finish and self.get_parameters
        ):
            raise OSError(errno.ENOTSUP, f"OpenSSL does not offer {wanted.decode()}")

    def __dealloc__(self):
        EVP_CIPHER_free(self.fetched)

    cdef void take_functions(self, const OSSL_DISPATCH *each) noexcept:
        while each.function_id:
            if each.function_id == OSSL_FUNC_CIPHER_NEWCTX:
                self.new_context = <NewContext>each.function
            elif each.function_id == OSSL_FUNC_CIPHER_FREECTX:
                self.free_context = <FreeContext>each.function
            elif each.function_id == OSSL_FUNC_CIPHER_ENCRYPT_INIT:
                self.begin_seal = <Begin>each.function
            elif each.function_id == OSSL_FUNC_CIPHER_DECRYPT_INIT:
                self.begin_open = <Begin>each.function
            elif each.function_id == OSSL_FUNC_CIPHER_UPDATE:
                self.update = <Update>each.function
            elif each.function_id == OSSL_FUNC_CIPHER_FINAL:
                self.finish = <Finish>each.function
            elif each.function_id == OSSL_FUNC_CIPHER_GET_CTX_PARAMS:
                self.get_parameters = <GetParameters>each.function
            each += 1

    def cipher(self, bytes key not None, bint seals):
        cdef _OpenSslCipher made = _OpenSslCipher()
        cdef Begin begin = self.begin_seal if seals else self.begin_open
        made.library, made.is_little_endian = self, self.is_chacha
        made.context = self.new_context(self.provider_context)
        if not made.context or begin(made.context, key, len(key), NULL, 0, NULL) <= 0:
            raise OSError(errno.EINVAL, "OpenSSL has refused a key")
        return made


@cython.final
@cython.no_gc
cdef class _OpenSslCipher(Cipher):
    cdef OpenSsl library
    cdef void *context

    def __dealloc__(self):
        if self.context:
            self.library.free_context(self.context)

    cdef bint encrypt(self, Text *text) noexcept:
        cdef OSSL_PARAM tag[2]
        name_tag(tag, text)
        return (
            self.library.begin_seal(self.context, NULL, 0, text.nonce, NONCE_BYTES, NULL) > 0
            and self.run(text)
            and self.library.get_parameters(self.context, tag) > 0
        )

    cdef bint decrypt(self, Text *text) noexcept:
        cdef OSSL_PARAM tag[2]
        name_tag(tag, text)
        return (
            self.library.begin_open(self.context, NULL, 0, text.nonce, NONCE_BYTES, tag) > 0
            and self.run(text)
        )

    cdef bint run(self, Text *text) noexcept:
        """When opening, this fails unless the tag is right."""
        cdef size_t done, extra = text.associated_size, size = text.size
        return (
            self.library.update(self.context, NULL, &done, extra, text.associated, extra) > 0
            and self.library.update(self.context, text.target, &done, size, text.source, size) > 0
            and self.library.finish(self.context, text.target + size, &done, 0) > 0
        )


cdef inline void name_tag(OSSL_PARAM *parameters, Text *text) noexcept:
    memset(parameters, 0, 2 * sizeof(OSSL_PARAM))
    parameters.key, parameters.data_type = "tag", OSSL_PARAM_OCTET_STRING
    parameters.data, parameters.data_size = text.target + text.size, TAG_BYTES
