"""The compiled engine: packs tables for the C code in native/, and unpacks its events."""

import dataclasses
import logging
import os
import socket
import struct
from collections.abc import Callable, Iterable, Mapping, Sequence

from cpnd.engine import wire
from cpnd.engine.events import (
    Arrived,
    Confirmed,
    Demand,
    Doubt,
    Envelope,
    Event,
    Frame,
    Handshake,
    LinkBusy,
    Note,
    Sealed,
    Stranded,
    UnknownSession,
    Unroutable,
)
from cpnd.engine.interface import (
    Address,
    ClassRule,
    Layer,
    LinkCounts,
    LinkModel,
    Priority,
    Treatment,
    WirePrefix,
)
from cpnd.host.forwarder._native import Forwarder
from cpnd.host.forwarder.contract import MAX_SOCKETS, Captured, Offloads
from cpnd.host.forwarder.sockets import pack_host, unpack_host
from cpnd.host.forwarder.tun import GONE, Tun
from cpnd.protocol.groups import Choices, pack_group
from cpnd.protocol.reference.forwarding import path_of, stamped_of
from cpnd.routing.base import Route, Usage

log = logging.getLogger(__name__)

_ENDS = struct.Struct("=16sII16sII")  # host, scope and port; remote, then local
_PREFIX = struct.Struct("!16sBBI")  # address, its bytes, its length in bits, owner
_TREATMENT = struct.Struct("!HB")
_OFFLOAD_BITS = {field.name: 1 << at for at, field in enumerate(dataclasses.fields(Offloads))}
_NEGOTIATED = ("checksum", "tso", "uso")

# By `event_kind` in native/events.h. Each takes three numbers, a time, data and extra data.
_DECODERS: tuple[Callable[[int, int, int, float, bytes, bytes], Event], ...] = (
    lambda a, b, c, at, data, extra: Handshake(data, *_unpack_ends(extra)),
    lambda a, b, c, at, data, extra: Frame(a, data, at),
    lambda a, b, c, at, data, extra: Confirmed(a),
    lambda a, b, c, at, data, extra: LinkBusy(a),
    lambda a, b, c, at, data, extra: Demand(a, b),
    lambda a, b, c, at, data, extra: Sealed(a, b, c, data),
    lambda a, b, c, at, data, extra: Envelope(a, data, path_of(extra)),
    lambda a, b, c, at, data, extra: UnknownSession(a, path_of(extra)),
    lambda a, b, c, at, data, extra: Arrived(stamped_of(extra, bool(a))),
    lambda a, b, c, at, data, extra: Stranded(stamped_of(extra, bool(a))),
    lambda a, b, c, at, data, extra: Unroutable(data),
    lambda a, b, c, at, data, extra: Note(a, data),
    lambda a, b, c, at, data, extra: Doubt(a, bool(b)),
)
_FALLBACK = len(_DECODERS)


class CompiledEngine:
    """A `HostEngine` that forwards in its own thread, without the GIL.

    If it is not `threaded`, it reads only during `step`, and its clock stands still between steps.
    """

    name = "compiled"

    def __init__(
        self, node: int, cipher: str, tun: Tun, offloads: Offloads, *, threaded: bool = True
    ) -> None:
        wanted = {name for name in _OFFLOAD_BITS if getattr(offloads, name)}
        usable = wanted.difference(_NEGOTIATED) | tun.enable(offloads)
        if not tun.has_header:
            usable.discard("coalesce")
        bits = sum(_OFFLOAD_BITS[name] for name in usable)
        self._native = Forwarder(node, cipher, tun.fd, tun.has_header, bits, threaded)
        self.cipher_library = self._native.cipher_library()
        self._sockets: dict[int, socket.socket] = {}

    def set_prefixes(self, owners: Sequence[tuple[WirePrefix, int]]) -> None:
        self._native.set_prefixes(_pack_prefixes(owners))

    def set_gateways(
        self, group: int, members: Sequence[int], choices: Choices, held: Sequence[bytes] = ()
    ) -> None:
        self._native.set_gateways(group, pack_group(members, choices), list(held))

    def set_classes(self, rules: Sequence[ClassRule]) -> None:
        self._native.set_classes(*map(_pack_rule, rules))

    def set_link(self, hop: int, max_datagram: int, up: bool) -> None:
        self._native.set_link(hop, max_datagram, up)

    def set_treatments(self, by_class: Mapping[int, Treatment]) -> None:
        classes = range(max(by_class, default=0) + 1)
        packed = b"".join(_TREATMENT.pack(*by_class.get(each, Treatment())) for each in classes)
        self._native.set_treatments(packed)

    def set_link_layer(self, hop: int, is_on: bool, ceiling_bps: float = 0.0) -> None:
        self._native.set_link_layer(hop, is_on, ceiling_bps)

    def link_model(self, hop: int) -> LinkModel:
        return LinkModel(*self._native.link_model(hop))

    def set_link_addresses(self, hop: int, remote: Address, local: Address) -> None:
        self._native.set_link_addresses(hop, _pack_ends(remote, local))

    def link_addresses(self, hop: int) -> tuple[Address, Address] | None:
        ends = self._native.link_addresses(hop)
        return _unpack_ends(ends) if ends else None

    def link_counts(self, hop: int) -> LinkCounts:
        return LinkCounts(*self._native.link_counts(hop))

    def watch_link(self, hop: int) -> None:
        self._native.watch_link(hop)

    def remove_link(self, hop: int) -> None:
        self._native.remove_link(hop)

    def add_session(
        self, index: int, layer: Layer, peer: int, remote_index: int, send: bytes, receive: bytes
    ) -> None:
        self._native.add_session(index, layer, peer, remote_index, send, receive)

    def use_session(self, index: int) -> None:
        self._native.use_session(index)

    def session_sent(self, index: int) -> int:
        return self._native.session_sent(index)

    def retire_session(self, index: int) -> None:
        self._native.retire_session(index)

    def remove_session(self, index: int) -> None:
        self._native.remove_session(index)

    def set_route(self, destination: int, class_id: int, route: Route) -> None:
        headers = [
            wire.pack_dumb(path, class_id, tag, 0 if route.stamped else None)
            for path, tag in zip(route.paths, route.tags or (0,) * len(route.paths), strict=True)
        ]
        delays = b""
        if route.protected and not route.stamped:
            delays_ms = route.delays_ms or (0.0,) * len(headers)
            delays = struct.pack(f"={len(headers)}d", *[each / 1000 for each in delays_ms])
        buckets, duplicate = route.buckets, route.duplicate
        self._native.set_route(destination, class_id, headers, buckets, duplicate, delays)

    def remove_route(self, destination: int, class_id: int) -> None:
        self._native.remove_route(destination, class_id)

    def usage(self, destination: int, class_id: int) -> Usage:
        return Usage(*self._native.usage(destination, class_id))

    def sent_on(self, destination: int, tag: int) -> int:
        return self._native.sent_on(destination, tag)

    def received_on(self, source: int, tag: int) -> int:
        return self._native.received_on(source, tag)

    def waiting(self, destination: int, class_id: int) -> int:
        return self._native.waiting(destination, class_id)

    def take_waiting(self, destination: int, class_id: int) -> list[bytes]:
        return self._native.take_waiting(destination, class_id)

    def send_datagram(self, datagram: bytes, remote: Address, local: Address) -> None:
        self._native.send_datagram(datagram, _pack_ends(remote, local))

    def send_frame(self, hop: int, body: bytes, priority: Priority, whole: bool = False) -> None:
        self._native.send_frame(hop, body, priority, whole)

    def send_dumb(self, header: bytes, payload: bytes, priority: Priority) -> None:
        self._native.send_dumb(header, payload, priority)

    def seal(self, destination: int, packet: bytes) -> bytes | None:
        return self._native.seal(destination, packet)

    def open(self, source: int, payload: bytes) -> None:
        self._native.open(source, payload)

    def write_packet(self, packet: bytes) -> None:
        self._native.write_packet(packet)

    def counters(self) -> dict[str, int]:
        return self._native.counters()

    def drops(self) -> dict[str, int]:
        return self._native.drops()

    def add_socket(self, sock: socket.socket) -> None:
        if len(self._sockets) >= MAX_SOCKETS:
            raise OSError(f"a node may listen on at most {MAX_SOCKETS} ports")
        port = sock.getsockname()[1]
        self._native.add_socket(sock.fileno(), port, sock.family == socket.AF_INET6)
        self._sockets[port] = sock

    def remove_socket(self, port: int) -> None:
        if sock := self._sockets.pop(port, None):
            self._native.remove_socket(port)
            sock.close()

    def fileno(self) -> int:
        return self._native.fileno()

    def poll(self) -> list[Event]:
        events = []
        for kind, a, b, c, at, data, extra in self._native.poll():
            if kind == _FALLBACK:
                name = next(name for name, bit in _OFFLOAD_BITS.items() if bit == a)
                cause = os.strerror(b) if b else "single datagrams arrive, and batches never do"
                log.warning("going on without the offload %s: %s", name, cause)
            else:
                events.append(_DECODERS[kind](a, b, c, at, data, extra))
        return events

    def step(self, now: float) -> bool:
        """Run one round, in place of the thread. False if there was nothing to do."""
        return self._native.step(now)

    def offloads(self) -> dict[str, bool]:
        bits = self._native.offloads()
        return {name: bool(bits & bit) for name, bit in _OFFLOAD_BITS.items()}

    def failure(self) -> str | None:
        return GONE if self._native.is_tun_gone() else None

    def start_capture(self) -> None:
        self._native.set_capturing(True)

    def take_captured(self) -> list[Captured]:
        return [
            Captured(at, hop, bool(outgoing), data, payload)
            for _, hop, outgoing, _, at, data, payload in self._native.take_captured()
        ]

    def stop_capture(self) -> int:
        return self._native.set_capturing(False)

    def close(self) -> None:
        self._native.close()
        while self._sockets:
            self._sockets.popitem()[1].close()


def _pack_ends(remote: Address, local: Address) -> bytes:
    return _ENDS.pack(*pack_host(remote[0]), remote[1], *pack_host(local[0]), local[1])


def _unpack_ends(ends: bytes) -> tuple[Address, Address]:
    host, scope, port, local_host, local_scope, local_port = _ENDS.unpack(ends)
    return (unpack_host(host, scope), port), (unpack_host(local_host, local_scope), local_port)


def _pack_prefixes(owners: Iterable[tuple[WirePrefix, int]]) -> bytes:
    return b"".join(
        _PREFIX.pack(network, len(network), length, node) for (network, length), node in owners
    )


def _bitmap(ranges: Iterable[tuple[int, int]], bits: int) -> bytes:
    value = 0
    for low, high in ranges:
        value |= (2 << high) - (1 << low)
    return value.to_bytes(bits // 8, "little")


def _pack_rule(rule: ClassRule) -> tuple[int, bytes, bytes, bytes, bytes, bytes]:
    return (
        rule.class_id,
        _bitmap([(value, value) for value in rule.dscp] or [(0, 63)], 64),
        _bitmap([(value, value) for value in rule.protocols] or [(0, 255)], 256),
        _bitmap(rule.ports, 65536) if rule.ports else b"",
        _pack_prefixes((prefix, 1) for prefix in rule.sources),
        _pack_prefixes((prefix, 1) for prefix in rule.destinations),
    )
