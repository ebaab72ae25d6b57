"""A host with a token: asks to be admitted, and fetches the version that admits it."""

from collections.abc import Callable, Sequence

from cpnd.engine.interface import Address
from cpnd.membership.protocol.fetching import Fetcher
from cpnd.membership.protocol.messages import (
    MAX_PIECE_BLOCKS,
    Have,
    Join,
    Piece,
    Refusal,
    Want,
    Welcome,
)
from cpnd.membership.protocol.out_of_band import Correspondent, OutOfBand
from cpnd.membership.protocol.tokens import Token
from cpnd.membership.protocol.versions import NO_HEAD, Head, Version
from cpnd.protocol.timers import Timers
from cpnd.routing.base import Message

FIRST_REPEAT_S = 0.5
MAX_REPEAT_S = 2.0  # once the inviter has answered: hundreds may be waiting with us


class Joiner:
    """It has finished once it has a `version` or a `refusal`. Its driver runs `timers`."""

    def __init__(
        self,
        token: Token,
        out_of_band: OutOfBand,
        addresses: Sequence[Address],
        send: Callable[[bytes, Address], object],
        now: float,
        request: Join,
    ) -> None:
        self._token, self._out_of_band, self._output = token, out_of_band, send
        self._addresses = list(addresses)
        self.timers, self.heard_at = Timers(now), now
        self.network_key = b""
        self.version: Version | None = None
        self.refusal: str | None = None
        self._last_want: Want | None = None
        self._fetcher: Fetcher[Address] = Fetcher(NO_HEAD, self._want, self.timers.after, self._end)
        self._request, self._repeat_s = request, FIRST_REPEAT_S
        out_of_band.accept([token.secret])
        self._ask()

    def add_address(self, address: Address) -> None:
        self._addresses = [*dict.fromkeys([*self._addresses, address])]
        self._send(address, self._request)

    def _ask(self) -> None:
        if not self.network_key:
            for address in self._addresses:
                self._send(address, self._request)
            self.timers.after(self._repeat_s, self._ask)

    def _want(self, address: Address, want: Want) -> None:
        """A path may lose large datagrams, so small ones follow large ones that never came."""
        last = self._last_want
        is_large = not (last and last.per_datagram > 1 and last.blocks[0] == want.blocks[0])
        self._last_want = Want(want.root, want.blocks, MAX_PIECE_BLOCKS if is_large else 1)
        self._send(address, self._last_want)

    def _send(self, address: Address, message: Message) -> None:
        host = Correspondent(self._token.host_key, self._token.secret, address, ("", 0))
        if datagram := self._out_of_band.write(host, message, self.timers.now):
            self._output(datagram, address)

    def on_datagram(self, datagram: bytes, remote: Address, now: float) -> None:
        self.timers.now = now
        opened = self._out_of_band.read(datagram, remote, ("", 0), now)
        if opened is None or opened[0].key != self._token.host_key:
            return
        self.heard_at, self._repeat_s = now, MAX_REPEAT_S
        match message := opened[1]:
            case Refusal():
                self.refusal = message.cause
            case Welcome():
                self.network_key = message.network_key
                self._on_offer(remote, Head.unpack(message.head))
            case Have():  # another host joined meanwhile, or with no head: wait
                self._on_offer(remote, Head.unpack(message.head))
            case Piece():
                self._fetcher.on_piece(remote, message)

    def _on_offer(self, remote: Address, head: Head) -> None:
        if head.is_signed_by(self.network_key):
            self._fetcher.offer(remote, head)

    def _end(self, version: Version) -> None:
        self.version = version
