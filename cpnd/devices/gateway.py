"""A gateway's side of WireGuard: handshakes and timers. The engine carries the packets."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

from cpnd.config import Network, NodeConfig, endpoint_text
from cpnd.devices import messages
from cpnd.devices.messages import INITIATION_HEADER, MAC1, NOISE, PROLOGUE, RESPONSE_HEADER, SUITE
from cpnd.engine.events import DeviceDemand, Handshake
from cpnd.engine.interface import Address, WirePrefix
from cpnd.engine.ip.prefixes import PrefixTable
from cpnd.keys import KEY_BYTES, decode_key
from cpnd.protocol.extensions import Extension, Port
from cpnd.protocol.messages import Feature
from cpnd.protocol.noise import HandshakeError, Initiator, Keys, Responder
from cpnd.protocol.plan import EVERYWHERE, Directory, wire_prefix
from cpnd.protocol.sessions import free_index
from cpnd.protocol.timers import Timer
from cpnd.routing.tables import LruTable, TokenBucket

# From section 6.1 of the paper. No session lives long enough to reach its limits on messages.
REKEY_AFTER_S = 120.0
REJECT_AFTER_S = 180.0
REKEY_ATTEMPT_S = 90.0
REKEY_TIMEOUT_S = 5.0
KEEPALIVE_S = 10.0

REVIEW_S = 0.5
MAX_SESSIONS = 3  # for each device: the last, the current and the next
WITHOUT_COOKIE = (100.0, 100.0)  # handshakes a second, and at once; beyond that we are under load
WITH_COOKIE = (400.0, 400.0)
PER_SOURCE = (20.0, 20.0)
REMEMBERED_SOURCES = 4096

Ends = tuple[Address, Address]
"""Where a device is, and where it reaches this host."""


class _Session(NamedTuple):
    made_at: float
    is_initiator: bool


@dataclass(slots=True, eq=False)
class _Device:
    id: int
    name: str
    key: bytes
    macs: messages.Sender
    sessions: dict[int, _Session] = field(default_factory=dict)  # by index, oldest first
    pending: tuple[int, Initiator] | None = None
    newest: bytes = b""  # the timestamp of its last initiation
    called_at: float = -math.inf
    calls_until: float = -math.inf
    timer: Timer | None = None


class Gateway(Extension):
    """`wall_clock` only stamps our initiations. If it is wrong, the device's own still work."""

    feature = Feature.NONE

    def __init__(
        self,
        port: Port,
        private_key: bytes,
        entropy: Callable[[int], bytes],
        wall_clock: Callable[[], float],
    ) -> None:
        super().__init__(port)
        self._engine, self._entropy, self._wall_clock = port.engine, entropy, wall_clock
        self._tunnels = port.engine.devices
        self._static = SUITE.key_pair(private_key)
        self._checker = messages.Checker(self._static.public, entropy)
        self._devices: dict[int, _Device] = {}
        self._by_key: dict[bytes, _Device] = {}
        self._by_index: dict[int, _Device] = {}
        self._budget, self._cookie_budget = TokenBucket(*WITHOUT_COOKIE), TokenBucket(*WITH_COOKIE)
        self._sources: LruTable[str, TokenBucket] = LruTable(REMEMBERED_SOURCES)
        port.listen(DeviceDemand, self._on_demand)

    def configure(self, network: Network, own: NodeConfig) -> None:
        """A device that has gone, or whose key has, loses its sessions."""
        old, self._devices, kept = self._devices, {}, []
        for node in network.devices_at(own.name):
            id_, key = node.id or 0, decode_key(node.public_key or "")
            if id_ in old and old[id_].key == key:
                kept.append(id_)
                self._devices[id_] = old.pop(id_)
            else:
                self._devices[id_] = _Device(id_, node.name, key, messages.Sender(key))
            self._devices[id_].name = node.name
        for device in old.values():
            self._forget(device, [*device.sessions])
            self._stop_calling(device)
            if device.timer:
                device.timer.cancel()
        if old or self._devices:
            self._tunnels.configure(_entries(network, own), _addresses(own), kept)
        self._by_key = {device.key: device for device in self._devices.values()}

    def whereabouts(self) -> dict[int, Ends]:
        states = {id_: self._tunnels.state(id_) for id_ in self._devices}
        return {id_: state.ends for id_, state in states.items() if state.ends}

    def resume(self, whereabouts: Mapping[int, Ends]) -> None:
        """Call the devices that were here before a restart. An idle one would not notice it."""
        for id_ in whereabouts.keys() & self._devices.keys():
            self._tunnels.move(id_, *whereabouts[id_])
            self._on_demand(DeviceDemand(id_))

    def rows(self) -> list[dict[str, Any]]:
        rows = []
        for device in self._devices.values():
            state = self._tunnels.state(device.id)
            age_s = round(self.port.now - state.heard_at, 3) if state.heard_at > -math.inf else None
            rows.append(
                {
                    "name": device.name,
                    "connected": bool(state.session),
                    "remote": state.ends and endpoint_text(state.ends[0]),
                    "heard_s_ago": age_s,
                    "received_bytes": state.received_bytes,
                    "sent_bytes": state.sent_bytes,
                }
            )
        return rows

    # Handshakes

    def on_datagram(self, event: Handshake) -> bool:
        if not (kind := messages.kind_of(event.datagram)):
            return False
        try:
            if kind == messages.COOKIE_REPLY:
                self._take_cookie(event.datagram)
            elif not self._checker.has_mac1(event.datagram):
                raise HandshakeError
            elif self._may_spend_on(event):
                (self._answer if kind == messages.INITIATION else self._finish)(event)
        except HandshakeError:
            self.port.drop("handshake_authentication")
        return True

    def _may_spend_on(self, event: Handshake) -> bool:
        """Under load, a caller must show that it has its address, and gets a share by that."""
        now, (datagram, remote, local) = self.port.now, event
        if self._budget.take(now):
            return True
        if not self._checker.has_mac2(datagram, remote, now):
            reply = self._checker.cookie_reply(datagram, remote, now)
            self._engine.send_datagram(reply, remote, local)
        else:
            share = self._sources.get(remote[0]) or TokenBucket(*PER_SOURCE)
            self._sources[remote[0]] = share
            if share.take(now) and self._cookie_budget.take(now):
                return True
        self.port.drop("handshake_rate")
        return False

    def _answer(self, event: Handshake) -> None:
        body = event.datagram[INITIATION_HEADER.size : MAC1.start]
        responder = Responder(SUITE, PROLOGUE, self._static, body, NOISE)
        if (device := self._by_key.get(responder.remote_static)) is None:
            self.port.drop("handshake_from_stranger")
        elif responder.payload <= device.newest:
            self.port.drop("handshake_replay")
        else:
            device.newest, index = responder.payload, free_index(self._by_index, self._entropy, 4)
            remote_index = INITIATION_HEADER.unpack_from(event.datagram)[1]
            keys, body = responder.finish(SUITE.key_pair(self._entropy(KEY_BYTES)))
            self._install(device, index, remote_index, keys, False)
            message = RESPONSE_HEADER.pack(messages.RESPONSE, index, remote_index) + body
            message = device.macs.finish(message, self.port.now)
            self._engine.send_datagram(message, event.remote, event.local)

    def _initiate(self, device: _Device, ends: Ends) -> None:
        self._stop_calling(device)
        ephemeral = SUITE.key_pair(self._entropy(KEY_BYTES))
        stamp = messages.timestamp(self._wall_clock())
        index = free_index(self._by_index, self._entropy, 4)
        initiator = Initiator(SUITE, PROLOGUE, self._static, ephemeral, device.key, stamp, NOISE)
        device.pending, device.called_at = (index, initiator), self.port.now
        self._by_index[index] = device
        message = INITIATION_HEADER.pack(messages.INITIATION, index) + initiator.message
        self._engine.send_datagram(device.macs.finish(message, self.port.now), *ends)

    def _finish(self, event: Handshake) -> None:
        _, remote_index, index = RESPONSE_HEADER.unpack_from(event.datagram)
        device = self._by_index.get(index)
        if not (device and device.pending and device.pending[0] == index):
            self.port.drop("handshake_replay")
            return
        keys, _ = device.pending[1].finish(event.datagram[RESPONSE_HEADER.size : MAC1.start])
        device.pending = None
        self._tunnels.move(device.id, event.remote, event.local)
        self._install(device, index, remote_index, keys, True)

    def _take_cookie(self, reply: bytes) -> None:
        device = self._by_index.get(messages.COOKIE.unpack(reply)[1])
        if not (device and device.macs.take_cookie(reply, self.port.now)):
            raise HandshakeError

    def _install(
        self, device: _Device, index: int, remote_index: int, keys: Keys, is_initiator: bool
    ) -> None:
        current = self._tunnels.state(device.id).session
        self._forget(device, [i for i in device.sessions if i != current][: 2 - MAX_SESSIONS])
        self._by_index[index], device.calls_until = device, -math.inf
        device.sessions[index] = _Session(self.port.now, is_initiator)
        self._tunnels.add_session(index, device.id, remote_index, keys[:2], is_initiator)
        self.port.count("device_handshakes")
        self._review_soon(device)

    def _forget(self, device: _Device, indexes: list[int]) -> None:
        for index in indexes:
            del device.sessions[index], self._by_index[index]
            self._tunnels.remove_session(index)

    def _stop_calling(self, device: _Device) -> None:
        if device.pending:
            del self._by_index[device.pending[0]]
        device.pending = None

    # Timers

    def _on_demand(self, event: DeviceDemand) -> None:
        if device := self._devices.get(event.device):
            device.calls_until = self.port.now + REKEY_ATTEMPT_S
            self._review(device)

    def _review_soon(self, device: _Device) -> None:
        if device.timer:
            device.timer.cancel()
        device.timer = self.port.after(REVIEW_S, lambda: self._review(device))

    def _review(self, device: _Device) -> None:
        now = self.port.now
        ages = {index: now - session.made_at for index, session in device.sessions.items()}
        self._forget(device, [i for i, age_s in ages.items() if age_s >= REJECT_AFTER_S - REVIEW_S])
        state = self._tunnels.state(device.id)
        if now - state.owes_since >= KEEPALIVE_S:
            self._tunnels.keep_alive(device.id)
        is_wanted = now < device.calls_until
        if session := device.sessions.get(state.session):
            is_old = max(state.sent_at, state.heard_at) - session.made_at >= REKEY_AFTER_S
            is_unanswered = now - state.owed_since >= KEEPALIVE_S + REKEY_TIMEOUT_S
            is_wanted |= is_unanswered or (is_old and session.is_initiator)
        # A handshake that the device has just made may be about to bear fruit.
        last_try_s = min(now - device.called_at, *ages.values(), math.inf)
        if is_wanted and state.ends and last_try_s >= REKEY_TIMEOUT_S:
            self._initiate(device, state.ends)
        if is_wanted or device.sessions:
            self._review_soon(device)
        else:
            self._stop_calling(device)


def _entries(network: Network, own: NodeConfig) -> list[tuple[int, list[WirePrefix], PrefixTable]]:
    """A device's default route leads to its own exit, and never to its gateway's."""
    owners = [each for each in Directory.of(network).ownership(own.name).owners if each[0][1]]
    entries = []
    tables: dict[tuple[str, ...], PrefixTable] = {}
    for node in network.devices_at(own.name):
        if node.use_exit not in tables:
            exits = [network.node(name).id or 0 for name in node.use_exit[:1]]
            tables[node.use_exit] = PrefixTable([*owners, *product(EVERYWHERE, exits)])
        entries.append((node.id or 0, _addresses(node), tables[node.use_exit]))
    return entries


def _addresses(node: NodeConfig) -> list[WirePrefix]:
    return [wire_prefix(each) for each in node.prefixes[: len(node.addresses)]]
