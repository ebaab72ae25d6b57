"""A stand-in for the engine's cipher, of the same sizes."""

from cpnd.engine.wire import TAG_BYTES
from cpnd.native.buffer import Buffer, buffer_of
from cpnd.native.cipher import Cipher


class NoCipher(Cipher):
    """Hides nothing. Its key is its tag, so that a packet of another session still fails."""

    def __init__(self, key: bytes, seals: bool) -> None:
        self._tag = buffer_of(key[:TAG_BYTES])

    def seal(
        self, counter: int, message: Buffer, start: int, plain: Buffer, trailer: Buffer
    ) -> None:
        message.extend(plain)
        message.extend(self._tag)

    def open(self, counter: int, message: Buffer, start: int, end: int) -> bool:
        return message.u64(end - 16) == self._tag.u64(0) and message.u64(end - 8) == self._tag.u64(
            8
        )
