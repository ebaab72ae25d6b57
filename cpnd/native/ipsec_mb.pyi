"""AES-256-GCM from libipsec-mb, whose calls cost a quarter of OpenSSL's.

It is built only where the library's header is, and can be imported only where the library is.
"""

from cpnd.native.cipher import Cipher

class IpsecMb:
    name: str

    def __init__(self) -> None:
        """Raises OSError if the library cannot be used on this host."""

    def cipher(self, key: bytes, seals: bool) -> Cipher: ...
