"""The part of a node that passes signed versions on, and fetches newer ones."""

from collections.abc import Callable, Iterator
from typing import Any

from cpnd.engine.events import Handshake
from cpnd.membership.protocol import messages
from cpnd.membership.protocol.fetching import Fetcher
from cpnd.membership.protocol.messages import Have, Join, Piece, Present, RollCall, Want
from cpnd.membership.protocol.out_of_band import PREFIX, Correspondent, OutOfBand
from cpnd.membership.protocol.rollcall import Roll
from cpnd.membership.protocol.versions import NO_HEAD, NO_VERSION, Head, Version
from cpnd.protocol.extensions import Backoff, Extension, Port
from cpnd.protocol.messages import Feature
from cpnd.routing.base import Link, Message
from cpnd.routing.tables import LruTable

FIRST_REPEAT_S = 0.25  # it doubles
MAX_REPEAT_S = 8.0
MAX_KNOCKS = 16  # at each repeat
MAX_CORRESPONDENTS = 8  # whose offers are kept
MAX_PROMISED = 8
MAX_KNOWN_RIVALS = 256
OFFER_LIFE_S = 3 * MAX_REPEAT_S  # of an offer out of band, since it was last heard from

Peer = int | Correspondent
"""A link's hop, or a host out of band."""


class Member(Extension):
    """`on_version` gets each newer version, checked, for the driver to store and apply."""

    feature = Feature.MEMBERSHIP
    messages = messages.ON_LINKS

    def __init__(
        self,
        port: Port,
        out_of_band: OutOfBand,
        network_key: bytes,
        version: Version,
        on_version: Callable[[Version], object],
        on_join: Callable[[Correspondent, Join], object] = lambda joiner, request: None,
    ) -> None:
        super().__init__(port)
        self.out_of_band, self.network_key, self.version = out_of_band, network_key, version
        self.running = version.head.number
        self.loaded = self.running  # the driver sets this before it reloads the node
        self._on_version, self._on_join = on_version, on_join
        self.roll = Roll(port, lambda: (port.id, self.running, self.version.head.number))
        self.fetcher: Fetcher[Peer] = Fetcher(version.head, self.send, port.after, self._on_fetched)
        # By root. A joiner that had to begin anew at each other join might never finish.
        self.promised: LruTable[bytes, Version] = LruTable(MAX_PROMISED)
        self.lost_at: dict[int, float] = {}  # by peer, when a link to it last went down
        self.on_rival: Callable[[Version], object] = lambda rival: None
        self._rivals: Fetcher[Peer] = Fetcher(NO_HEAD, self.send, port.after, self._on_rival)
        self._rival = NO_VERSION
        self._known_rivals: LruTable[bytes, bool] = LruTable(MAX_KNOWN_RIVALS)
        self._untold: set[int] = set()  # hops that have not confirmed our `Have`
        self._holding: set[int] = set()  # hops that have shown our version, or a newer one
        self._heard_at: dict[Correspondent, float] = {}
        self._repeats = Backoff(port, FIRST_REPEAT_S, MAX_REPEAT_S, self._repeat)
        out_of_band.accept([network_key])
        self._repeats.restart()

    def spread(self, version: Version) -> None:
        """Take a version that this host signed, unless a newer one has come meanwhile."""
        if version.head > self.version.head:
            self.fetcher.hold(version.head)
            self._announce(version)

    def _on_fetched(self, version: Version) -> None:
        self._announce(version)
        self._on_version(version)

    def _announce(self, version: Version) -> None:
        self.version, self._holding = version, set()
        for hop in list(self._rivals.offers):
            self._rivals.withdraw(hop)
        for link in self.port.links.values():
            self._tell(link)
        self._repeats.restart()

    def spread_rival(self, rival: Version | None) -> None:
        """Offer a version whose removal the newest lacks, so that all can keep that node out."""
        if (rival := rival or NO_VERSION) != self._rival:
            self._rival, self._known_rivals[rival.head.root] = rival, True
            self._announce(self.version)

    def _on_rival_offer(self, hop: int, head: Head) -> None:
        if self._rivals.offers.get(hop, head) != head:
            self._rivals.withdraw(hop)
        is_new = NO_HEAD < head < self.version.head and head.root not in self._known_rivals
        if is_new and head.is_signed_by(self.network_key):
            if self.version.passes_over(head):
                self._rivals.offer(hop, head)
            else:
                self._known_rivals[head.root] = True

    def _on_rival(self, rival: Version) -> None:
        self._known_rivals[rival.head.root] = True
        self._rivals.hold(NO_HEAD)
        self.on_rival(rival)

    def _have(self, answers: int | None = None) -> Have:
        rival = self._rival.head.pack() if self._rival.chain else b""
        return Have(self.version.head.pack(), answers, rival)

    def peers_behind(self) -> set[int]:
        """The neighbours that could fetch this node's version, and have yet to."""
        links = (link for link in self.port.links.values() if link.hop not in self._holding)
        return {link.peer for link in links if link.up and self.port.supports(link)}

    # Telling. An idle network sends nothing: a link is told once, and a dead one is knocked at.

    def on_link(self, link: Link) -> None:
        if link.up:
            self._tell(link)
        else:
            self.lost_at[link.peer] = self.port.now
            self._untold.discard(link.hop)
            self._holding.discard(link.hop)
            self.fetcher.withdraw(link.hop)
            self._rivals.withdraw(link.hop)
        if link.hop in self._untold or not self._repeats.timer:
            self._repeats.restart()

    def on_reload(self) -> None:
        self.running = self.loaded
        self._repeats.restart()

    def _tell(self, link: Link) -> None:
        if link.up and self.port.supports(link):
            self._untold.add(link.hop)
            self.port.send(link, self._have())

    def _repeat(self) -> bool:
        port = self.port
        self._untold &= port.links.keys()
        for hop in sorted(self._untold):
            self._tell(port.links[hop])
        down = [link for link in port.links.values() if not link.up]
        if self._repeats.wait_s > FIRST_REPEAT_S:  # a new link needs a moment to come up by itself
            self._knock(down)
        for sender, heard_at in list(self._heard_at.items()):
            if port.now - heard_at > OFFER_LIFE_S:
                self._forget(sender)
        return bool(self._untold or down or self._heard_at)

    def _knock(self, links: list[Link]) -> None:
        """A link may be down only because its two ends have different versions."""
        doors = [(link, at) for link in links if (at := self.port.listed_addresses(link.hop))]
        for link, addresses in self.port.random.sample(doors, min(len(doors), MAX_KNOCKS)):
            peer = Correspondent(self.port.public_keys[link.peer], self.network_key, *addresses)
            self.send(peer, Have(self.version.head.pack()))

    def send(self, peer: Peer, message: Message) -> None:
        if isinstance(peer, int):
            if link := self.port.links.get(peer):
                self.port.send(link, message)
        elif datagram := self.out_of_band.write(peer, message, self.port.now):
            self.port.engine.send_datagram(datagram, peer.remote, peer.local)

    # Hearing

    def on_message(self, link: Link, message: Any) -> None:
        match message:
            case Have():
                self._on_offer(link.hop, head := Head.unpack(message.head))
                if head == self.version.head:
                    self._on_rival_offer(link.hop, Head.unpack(message.rival))
                if head >= self.version.head:
                    self._holding.add(link.hop)
                if message.answers is None:
                    self.send(link.hop, self._have(_mark(head)))
                elif message.answers == _mark(self.version.head):
                    self._untold.discard(link.hop)
            case Want():
                self._serve(link.hop, message, messages.MAX_PIECE_BLOCKS)
            case Piece():
                self.fetcher.on_piece(link.hop, message)
                self._rivals.on_piece(link.hop, message)
            case RollCall():
                self.roll.on_call(link, message)
            case Present():
                self.roll.on_present(message)

    def on_datagram(self, event: Handshake) -> bool:
        if not event.datagram.startswith(PREFIX):
            return False
        if opened := self.out_of_band.read(*event, self.port.now):
            self._on_out_of_band(*opened)
        else:
            self.port.drop("letter_refused")
        return True

    def _on_out_of_band(self, sender: Correspondent, message: Any) -> None:
        """A host that is not in our file is answered only if it has a token or a newer version."""
        is_member = sender.key in self.port.public_keys.values()
        match message:
            case Have():
                self._on_offer(sender, head := Head.unpack(message.head))
                if is_member and head < self.version.head:
                    self.send(sender, Have(self.version.head.pack()))
            case Want() if is_member:
                self._serve(sender, message, message.per_datagram)
            case Piece():
                self.fetcher.on_piece(sender, message)
            case Join() if sender.secret != self.network_key:
                self._on_join(sender, message)
            case _:
                self.port.drop("letter_refused")
        if sender in self.fetcher.offers:
            self._remember(sender)

    def _on_offer(self, peer: Peer, head: Head) -> None:
        if head <= self.version.head:
            return
        if head == self.fetcher.target or head.is_signed_by(self.network_key):
            self.fetcher.offer(peer, head)
        else:
            self.port.drop("forged_version")

    def _remember(self, sender: Correspondent) -> None:
        self._heard_at[sender] = self.port.now
        if len(self._heard_at) > MAX_CORRESPONDENTS:
            self._forget(min(self._heard_at, key=self._heard_at.__getitem__))
        if not self._repeats.timer:
            self._repeats.restart()

    def _forget(self, sender: Correspondent) -> None:
        del self._heard_at[sender]
        self.fetcher.withdraw(sender)

    def _serve(self, peer: Peer, want: Want, longest: int) -> None:
        is_rival = self._rival.chain and want.root == self._rival.head.root
        version = self._rival if is_rival else self.promised.get(want.root, self.version)
        if want.root != (head := version.head).root:
            self.send(peer, self._have() if isinstance(peer, int) else Have(head.pack()))
            return
        for first, count in _runs([each for each in want.blocks if each < head.blocks], longest):
            self.send(peer, Piece(head.number, first, version.blocks(first, count)))


def _mark(head: Head) -> int:
    """Tells an answer about one version from a late answer about another."""
    return head.number ^ int.from_bytes(head.mark)


def _runs(indexes: list[int], longest: int) -> Iterator[tuple[int, int]]:
    """The first and the count of each run of consecutive numbers."""
    first = count = 0
    for index in indexes:
        if count and (index != first + count or count == longest):
            yield first, count
            count = 0
        first, count = first if count else index, count + 1
    if count:
        yield first, count
