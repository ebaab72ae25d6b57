"""Noise's two ciphers, from OpenSSL's libcrypto."""

from cpnd.native.buffer import Buffer

class Cipher:
    """One key, for one direction. The associated data is a header and a trailer's last tag."""

    def seal(
        self, counter: int, message: Buffer, start: int, plain: Buffer, trailer: Buffer
    ) -> None:
        """Add the sealed text and its tag to the message, whose header runs from `start`."""

    def open(self, counter: int, message: Buffer, start: int, end: int) -> bool:
        """Open this part in place, between the header and the trailer. False if it is forged."""

class OpenSsl:
    name: str

    def __init__(self, cipher: str) -> None:
        """For "aesgcm" or "chachapoly". Raises OSError if OpenSSL does not offer it."""

    def cipher(self, key: bytes, seals: bool) -> Cipher: ...
