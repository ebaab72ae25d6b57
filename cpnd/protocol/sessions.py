"""Makes, replaces and expires the sessions of both layers. Carrying the messages is not its job."""

import hmac
import struct
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from cpnd.engine import wire
from cpnd.engine.interface import Scope
from cpnd.keys import KEY_BYTES
from cpnd.protocol.ciphers import KeyPair, Suite
from cpnd.protocol.context import Context
from cpnd.protocol.messages import Feature
from cpnd.protocol.noise import HandshakeError, Initiator, Keys, Responder
from cpnd.routing.paths import make_hop, node_of
from cpnd.routing.tables import LruTable, TokenBucket

REKEY_AFTER_S = 120.0
REKEY_STAGGER_S = 15.0  # the higher id waits this much longer, so that the two rarely cross
REKEY_AFTER_PACKETS = 1 << 28
RETIRE_AFTER_S = 300.0
EXPIRE_AFTER_S = 330.0  # later than retirement, for packets that are still on their way
RESTING_EXTENSION_S = 780.0  # added to those times on a link that carries no data
CROSSING_S = 2.0  # handshakes this close, from opposite ends, count as simultaneous
MAX_UNFINISHED = 8  # for each channel and role
MAX_SESSIONS = 3  # for each channel, with the one in use
REMEMBERED_INCARNATIONS = 32
PEER_HANDSHAKES = (10.0, 10.0)  # a second, and at once
ALL_HANDSHAKES = (1000.0, 1000.0)

_INITIATION = struct.Struct("!IHBQI")  # type and index, sender, link, incarnation, attempt
_RESPONSE = struct.Struct("!II")  # type and index, the initiator's index
_LABELS = {Scope.LINK: b"cpnd link 1", Scope.END_TO_END: b"cpnd end-to-end 1"}
_MAC_BYTES = 16
_INCARNATION_BYTES = 8
_FEATURE_BYTES = 4


@dataclass(slots=True, eq=False)
class Session:
    index: int
    made_at: float
    initiated: bool
    peer_incarnation: int
    peer_features: Feature


class Channel:
    """The sessions with one peer in one scope.

    `incarnation` is random, and tells the peer when this end has lost its state.
    """

    def __init__(self, scope: Scope, peer: int, incarnation: int) -> None:
        self.scope, self.peer, self.incarnation = scope, peer, incarnation
        self.current: Session | None = None
        self.others: list[Session] = []  # they still receive
        self.unconfirmed: dict[int, Session] = {}
        self.pending: dict[int, Initiator] = {}
        self.attempts = self.established = self.rejected = 0
        self.seen: LruTable[int, int] = LruTable(
            REMEMBERED_INCARNATIONS
        )  # the last attempt of each
        self.budget = TokenBucket(*PEER_HANDSHAKES)


class Outcome(NamedTuple):
    channel: Channel
    response: bytes | None  # to send back. With none, the channel has a new session to confirm


def _features_in(payload: bytes) -> Feature:
    # An unknown bit is dropped, as each distinct value of a flag stays in memory for good.
    return Feature(int.from_bytes(payload[:_FEATURE_BYTES]) & sum(Feature))


def _extension_s(channel: Channel) -> float:
    return RESTING_EXTENSION_S * (channel.scope == Scope.LINK)


class Keyring:
    def __init__(
        self, context: Context, suite: Suite, private_key: bytes, entropy: Callable[[int], bytes]
    ) -> None:
        self._context, self._suite, self._entropy = context, suite, entropy
        self._engine, self._timers = context.engine, context.timers
        self._static = suite.key_pair(private_key)
        self.features = Feature.LINK_LAYER | Feature.PARITY
        self.public_keys: Mapping[int, bytes] = {}
        self._shared: dict[int, bytes] = {}
        self._by_index: dict[int, Channel] = {}
        self._budget = TokenBucket(*ALL_HANDSHAKES)
        self.channels: dict[tuple[Scope, int], Channel] = {}

    def set_keys(self, public_keys: Mapping[int, bytes]) -> None:
        """Closes the channels of nodes whose keys have changed or gone."""
        lost = {node for node, key in self.public_keys.items() if public_keys.get(node) != key}
        for channel in [each for each in self.channels.values() if node_of(each.peer) in lost]:
            self.close(channel)
        self._shared = {node: key for node, key in self._shared.items() if node not in lost}
        self.public_keys = public_keys

    def knows(self, node: int) -> bool:
        return node in self.public_keys

    def open(self, scope: Scope, peer: int) -> Channel:
        if (scope, peer) not in self.channels:
            incarnation = int.from_bytes(self._entropy(_INCARNATION_BYTES))
            self.channels[scope, peer] = Channel(scope, peer, incarnation)
        return self.channels[scope, peer]

    def close(self, channel: Channel) -> None:
        sessions = filter(None, [channel.current, *channel.others])
        for index in [*channel.pending, *channel.unconfirmed, *(each.index for each in sessions)]:
            self._forget(index)
        channel.current, channel.others, channel.unconfirmed, channel.pending = None, [], {}, {}
        self.channels.pop((channel.scope, channel.peer), None)

    # The handshake

    def initiate(self, channel: Channel) -> bytes | None:
        """A fresh first message, or None if the peer's key is unusable."""
        node, index = node_of(channel.peer), free_index(self._by_index, self._entropy, 3)
        if not self._shared_secret(node):
            return None
        channel.attempts += 1
        first_word, number = wire.INITIATION << 24 | index, channel.peer >> 16
        header = _INITIATION.pack(
            first_word, self._context.id, number, channel.incarnation, channel.attempts
        )
        prologue = _LABELS[channel.scope] + header
        payload = self.features.to_bytes(_FEATURE_BYTES)
        initiator = Initiator(
            self._suite, prologue, self._static, self._ephemeral(), self.public_keys[node], payload
        )
        self._by_index[index], channel.pending[index] = channel, initiator
        if len(channel.pending) > MAX_UNFINISHED:
            self._forget(oldest := next(iter(channel.pending)))
            del channel.pending[oldest]
        message = header + initiator.message
        return message + self._mac(channel.scope, node, node, message)

    def receive(self, scope: Scope, message: bytes) -> Outcome | None:
        """Take either message of a handshake. A bad one is counted, and gives None."""
        if len(message) < _INITIATION.size + KEY_BYTES + _MAC_BYTES:
            return self._refuse("handshake_authentication")
        try:
            if message[0] == wire.INITIATION:
                return self._answer(scope, message)
            return self._finish(scope, message)
        except HandshakeError:
            return self._refuse("handshake_authentication")

    def caller(self, message: bytes) -> int:
        """The hop that a link's first message names, if a member made it for this node; or 0."""
        if len(message) < _INITIATION.size + _MAC_BYTES or message[0] != wire.INITIATION:
            return 0
        _, node, number, _, _ = _INITIATION.unpack_from(message)
        return make_hop(node, number) if self._has_mac(Scope.LINK, node, message) else 0

    def _answer(self, scope: Scope, message: bytes) -> Outcome | None:
        first_word, node, number, incarnation, attempt = _INITIATION.unpack_from(message)
        peer = make_hop(node, number) if scope == Scope.LINK else node
        channel = self.channels.get((scope, peer))
        if channel is None and scope == Scope.LINK:
            return self._refuse("handshake_from_stranger")
        if not self._has_mac(scope, node, message):
            if channel is not None:
                channel.rejected += 1
            raise HandshakeError
        channel = channel or self.open(scope, peer)
        if attempt <= channel.seen.get(incarnation, 0):
            return self._refuse("handshake_replay")
        now = self._timers.now
        if not (channel.budget.take(now) and self._budget.take(now)):
            return self._refuse("handshake_rate")
        prologue = _LABELS[scope] + message[: _INITIATION.size]
        body = message[_INITIATION.size : -_MAC_BYTES]
        responder = Responder(self._suite, prologue, self._static, body)
        if responder.remote_static != self.public_keys[node]:
            raise HandshakeError
        channel.seen[incarnation] = attempt
        payload = channel.incarnation.to_bytes(_INCARNATION_BYTES)
        if responder.payload:
            payload += self.features.to_bytes(_FEATURE_BYTES)
        keys, body = responder.finish(self._ephemeral(), payload)
        index = free_index(self._by_index, self._entropy, 3)
        remote_index = first_word & wire.MAX_INDEX
        self._install(channel, index, remote_index, keys)
        channel.unconfirmed[index] = Session(
            index, now, False, incarnation, _features_in(responder.payload)
        )
        if len(channel.unconfirmed) > MAX_UNFINISHED:
            self._forget(channel.unconfirmed.pop(next(iter(channel.unconfirmed))).index)
        response = _RESPONSE.pack(wire.RESPONSE << 24 | index, remote_index) + body
        return Outcome(channel, response + self._mac(scope, node, node, response))

    def _finish(self, scope: Scope, message: bytes) -> Outcome | None:
        first_word, index = _RESPONSE.unpack_from(message)
        channel = self._by_index.get(index)
        if channel is None or channel.scope != scope or index not in channel.pending:
            return self._refuse("handshake_replay")
        if not self._has_mac(scope, node_of(channel.peer), message):
            raise HandshakeError
        if not channel.budget.take(self._timers.now):
            return self._refuse("handshake_rate")
        keys, payload = channel.pending[index].finish(message[_RESPONSE.size : -_MAC_BYTES])
        for unanswered in channel.pending:
            self._forget(unanswered)
        channel.pending.clear()
        self._install(channel, index, first_word & wire.MAX_INDEX, keys)
        incarnation, features = (
            int.from_bytes(payload[:_INCARNATION_BYTES]),
            _features_in(payload[_INCARNATION_BYTES:]),
        )
        self._adopt(channel, Session(index, self._timers.now, True, incarnation, features))
        return Outcome(channel, None)

    def confirm(self, index: int) -> Channel | None:
        """A session's first packet proves the initiator fresh. Only now may it replace another."""
        channel = self._by_index.get(index)
        if channel is None or index not in channel.unconfirmed:
            return None
        self._adopt(channel, channel.unconfirmed.pop(index))
        return channel

    def _adopt(self, channel: Channel, session: Session) -> None:
        current = channel.current
        crossed = (
            current is not None
            and current.peer_incarnation == session.peer_incarnation
            and current.initiated != session.initiated
            and abs(current.made_at - session.made_at) < CROSSING_S
        )
        if crossed and session.initiated != (self._context.id < node_of(channel.peer)):
            channel.others.append(session)  # the lower id's session wins
        else:
            channel.others += [current] if current else []
            channel.current = session
            channel.established += 1
            self._context.counts["handshakes"] += 1
            self._engine.use_session(session.index)
        while len(channel.others) >= MAX_SESSIONS:
            self._forget(channel.others.pop(0).index)

    # Ageing

    def needs_rekey(self, channel: Channel, is_resting: bool = False) -> bool:
        session = channel.current
        if session is None:
            return False
        lifetime = REKEY_AFTER_S + REKEY_STAGGER_S * (self._context.id > node_of(channel.peer))
        lifetime += _extension_s(channel) * is_resting
        return (
            self._timers.now - session.made_at >= lifetime
            or self._engine.session_sent(session.index) >= REKEY_AFTER_PACKETS
        )

    def retire(self, channel: Channel) -> None:
        """Send nothing more until there is a new session."""
        if channel.current:
            self._engine.retire_session(channel.current.index)
            channel.others.append(channel.current)
            channel.current = None

    def expire(self, channel: Channel) -> None:
        now = self._timers.now
        current = channel.current
        if current and now - current.made_at >= RETIRE_AFTER_S + _extension_s(channel):
            self.retire(channel)
        for session in [*channel.others, *channel.unconfirmed.values()]:
            if now - session.made_at >= EXPIRE_AFTER_S + _extension_s(channel):
                self._forget(session.index)
                if channel.unconfirmed.pop(session.index, None) is None:
                    channel.others.remove(session)

    def age(self, seconds: float) -> None:
        """Count time that the node's clock has missed, as while the host slept."""
        for channel in self.channels.values():
            sessions = [channel.current, *channel.others, *channel.unconfirmed.values()]
            for session in filter(None, sessions):
                session.made_at -= seconds
            self.expire(channel)

    def size(self) -> int:
        return len(self._by_index)

    def _install(self, channel: Channel, index: int, remote_index: int, keys: Keys) -> None:
        self._by_index[index] = channel
        self._engine.add_session(
            index, channel.scope, channel.peer, remote_index, keys.send, keys.receive
        )

    def _forget(self, index: int) -> None:
        del self._by_index[index]
        self._engine.remove_session(index)

    def _ephemeral(self) -> KeyPair:
        return self._suite.key_pair(self._entropy(KEY_BYTES))

    def _refuse(self, reason: str) -> Outcome | None:
        self._context.drops[reason] += 1
        return None

    # The cheap check that comes before any X25519 work. Its key costs one exchange for each peer.

    def _shared_secret(self, node: int) -> bytes:
        if node not in self.public_keys:
            return b""
        if node not in self._shared:
            try:
                secret = self._static.exchange(self.public_keys[node])
                self._shared[node] = hmac.digest(secret, b"cpnd mac 1", "sha256")
            except ValueError:
                self._shared[node] = b""
        return self._shared[node]

    def _mac(self, scope: Scope, peer: int, recipient: int, message: bytes) -> bytes:
        covered = bytes([scope]) + recipient.to_bytes(2) + message
        return hmac.digest(self._shared_secret(peer), covered, "sha256")[:_MAC_BYTES]

    def _has_mac(self, scope: Scope, peer: int, message: bytes) -> bool:
        return bool(self._shared_secret(peer)) and hmac.compare_digest(
            message[-_MAC_BYTES:], self._mac(scope, peer, self._context.id, message[:-_MAC_BYTES])
        )


def free_index(taken: Container[int], entropy: Callable[[int], bytes], size: int) -> int:
    """A random index of `size` bytes for a new session. It is never 0."""
    while (index := int.from_bytes(entropy(size))) in taken or not index:
        pass
    return index
