"""How other parts of a node talk to their neighbours, and learn what each of them supports."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, TypeVar

from cpnd.engine.events import Event, Handshake
from cpnd.engine.interface import Address, Priority
from cpnd.protocol.context import Context
from cpnd.protocol.messages import NODE_MESSAGES, Feature, decoder_for
from cpnd.protocol.neighbours import Neighbours
from cpnd.protocol.plan import LinkPlan
from cpnd.protocol.sessions import Keyring
from cpnd.protocol.timers import Timer
from cpnd.routing.base import Link, Message


class Port:
    """What a node does for an extension. Outside a callback, call `Node.set_time` first."""

    def __init__(
        self,
        context: Context,
        keyring: Keyring,
        neighbours: Neighbours,
        feature: Feature,
        on_relink: Callable[[], None],
    ) -> None:
        self._keyring, self._on_relink = keyring, on_relink
        self._context, self._neighbours, self._feature = context, neighbours, feature
        self.id, self.random, self.engine = context.id, context.random, context.engine
        self.links = neighbours.links  # by hop, whether up or down

    @property
    def now(self) -> float:
        return self._context.timers.now

    @property
    def public_keys(self) -> Mapping[int, bytes]:
        return self._keyring.public_keys

    def listed_addresses(self, hop: int) -> tuple[Address, Address] | None:
        """The remote and local addresses that the link dials, if it does."""
        neighbour = self._neighbours.by_hop[hop]
        return (neighbour.remote, neighbour.local) if neighbour.remote and neighbour.local else None

    def after(self, delay: float, callback: Callable[[], object]) -> Timer:
        return self._context.timers.after(delay, callback, self)

    def listen(self, kind: type[Event], handler: Callable[[Any], object]) -> None:
        """Take the engine's events of a kind that the node itself has no use for."""
        self._context.handlers[kind] = handler

    def supports(self, link: Link) -> bool:
        """Whether the peer runs this extension too. It is known before the link comes up."""
        neighbour = self._neighbours.by_hop.get(link.hop)
        return neighbour is not None and self._feature in neighbour.features

    def send(self, link: Link, message: Message) -> None:
        """Send up to 16 KiB, unreliably. A peer that lacks the extension is sent nothing."""
        if self.supports(link):
            self._neighbours.by_hop[link.hop].monitor.send(message, Priority.CONTROL)

    def add_link(self, plan: LinkPlan) -> Link:
        """Add a link that the file lacks. It outlasts reloads, unless its peer or key goes."""
        link = self._neighbours.add_unlisted(plan).link
        self._on_relink()
        return link

    def set_addresses(self, hop: int, remote: Address | None, local: Address) -> None:
        """Dial `remote`, or with none wait for the peer to call."""
        self._neighbours.set_addresses(hop, remote, local)

    def dial(self, hop: int, remotes: Sequence[Address], local: Address) -> None:
        """Unless the link has a session, send one handshake to all. The first to arrive wins."""
        neighbour = self._neighbours.by_hop.get(hop)
        if neighbour and not neighbour.channel.current:
            self.redial(hop, remotes, local)

    def redial(self, hop: int, remotes: Sequence[Address], local: Address) -> None:
        """The same, even if it has a session."""
        self._neighbours.dial_all(hop, remotes, local)

    def caller(self, datagram: bytes) -> int:
        """The hop that a member's handshake asks for, whether or not it is a link; or else 0."""
        return self._keyring.caller(datagram)

    def take_handshake(self, event: Handshake) -> None:
        self._neighbours.on_handshake(event)

    def rebind(self, link: Link) -> None:
        self._neighbours.rebind(link.hop)

    def retire_link(self, hop: int) -> None:
        """Take a link down for good, yet carry what is still sent on it."""
        self._neighbours.retire(hop)

    def remove_link(self, hop: int) -> None:
        """Remove a link that `add_link` made, if it is still there."""
        if hop in self._neighbours.unlisted:
            self._neighbours.remove(hop)
            self._on_relink()

    def count(self, name: str, amount: int = 1) -> None:
        self._context.counts[name] += amount

    def drop(self, reason: str, amount: int = 1) -> None:
        self._context.drops[reason] += amount

    def announce(self, kind: str, **details: Any) -> None:
        self._context.listener(kind, details)


class Backoff:
    """Calls `attempt` after waits that double, for as long as it says that more are needed."""

    def __init__(
        self, port: Port, first_s: float, most_s: float, attempt: Callable[[], bool]
    ) -> None:
        self._port, self._first_s, self._most_s, self._attempt = port, first_s, most_s, attempt
        self.wait_s = first_s
        self.timer: Timer | None = None

    def restart(self) -> None:
        if not self.timer or self.wait_s > self._first_s:
            if self.timer:
                self.timer.cancel()
            self.wait_s, self.timer = self._first_s, self._port.after(self._first_s, self._fire)

    def _fire(self) -> None:
        is_needed, self.wait_s = self._attempt(), min(2 * self.wait_s, self._most_s)
        self.timer = self._port.after(self.wait_s, self._fire) if is_needed else None


class Extension:
    """A part of a node that has node messages of its own. Give it to `Node.attach`."""

    feature: ClassVar[Feature]
    messages: ClassVar[Sequence[type[Message]]] = ()

    def __init__(self, port: Port) -> None:
        self.port = port

    def on_link(self, link: Link) -> None:
        """A link came up or went down. A peer's restart takes its link down first."""

    def on_message(self, link: Link, message: Any) -> None:
        """One of `messages` came from a neighbour. The link may not count as up yet."""

    def on_datagram(self, event: Handshake) -> bool:
        """Whether this datagram is the extension's own. Anyone may have sent it."""
        return False

    def on_reload(self) -> None:
        """The node has taken a new network file."""


E = TypeVar("E", bound=Extension)


class Extensions:
    def __init__(
        self,
        context: Context,
        keyring: Keyring,
        neighbours: Neighbours,
        on_relink: Callable[[], None],
    ) -> None:
        self._on_relink = on_relink
        self._context, self._keyring, self._neighbours = context, keyring, neighbours
        self.all: list[Extension] = []
        self.by_message: dict[type, Extension] = {}
        self.decode = decoder_for(*NODE_MESSAGES)

    def on_handshake(self, event: Handshake) -> None:
        if not any(extension.on_datagram(event) for extension in self.all):
            self._neighbours.on_handshake(event)

    def attach(self, kind: type[E], *arguments: Any) -> E:
        port = Port(self._context, self._keyring, self._neighbours, kind.feature, self._on_relink)
        extension = kind(port, *arguments)
        self.all.append(extension)
        self.by_message |= dict.fromkeys(kind.messages, extension)
        self.decode = decoder_for(*NODE_MESSAGES, *self.by_message)
        if kind.feature:
            self._keyring.features |= kind.feature
            self._neighbours.renew_sessions()
        return extension
