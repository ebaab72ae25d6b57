"""One router, with no I/O. Its driver passes in events and the time, and asks for the deadline."""

from collections.abc import Callable, Mapping
from random import Random
from typing import Any

from cpnd import __version__
from cpnd.access.enforcer import Enforcer
from cpnd.config import Network
from cpnd.engine import events, wire
from cpnd.engine.core import Engine
from cpnd.engine.events import Event
from cpnd.engine.interface import Address
from cpnd.files import InputError
from cpnd.protocol import messages, views
from cpnd.protocol.ciphers import SUITES, Suite
from cpnd.protocol.context import Context, Listener
from cpnd.protocol.endtoend import icmp
from cpnd.protocol.endtoend.gateways import Gateways
from cpnd.protocol.endtoend.peers import Peers
from cpnd.protocol.endtoend.signalling import Signalling
from cpnd.protocol.endtoend.tracing import TraceCallback, Tracer
from cpnd.protocol.extensions import E, Extensions
from cpnd.protocol.messages import decoder_for
from cpnd.protocol.monitor import Policy
from cpnd.protocol.neighbours import Neighbour, Neighbours
from cpnd.protocol.plan import Directory, LinkPlans, relays
from cpnd.protocol.router import NodeRouter, QueueProbe
from cpnd.protocol.sessions import Keyring
from cpnd.protocol.timers import Timers
from cpnd.routing.base import RELAYS_NEVER, Algorithm, Link, Parcel
from cpnd.routing.naming import Selection, hop_name
from cpnd.routing.paths import Path
from cpnd.routing.registry import find_algorithm

DROP_REASONS = (
    "handshake_authentication",
    "handshake_from_stranger",
    "handshake_replay",
    "handshake_rate",
    "letter_refused",
    "forged_version",
    "from_stranger",
    "malformed_message",
    "unknown_frame",
    "hop_limit",
    "lookup_queue_full",
    "unreachable",
    "stale",
)

_decode_carrier = decoder_for(messages.Carrier)


class Node:
    """`random` steers routing and may be seeded. `entropy` gives the secret bytes of keys."""

    def __init__(
        self,
        network: Network,
        name: str,
        private_key: bytes,
        engine: Engine,
        *,
        now: float,
        random: Random,
        entropy: Callable[[int], bytes],
        suite: Suite | None = None,
        listener: Listener = lambda kind, details: None,
        queue_probe: QueueProbe | None = None,
    ) -> None:
        own = network.node(name)
        self.network, self.name, self.id = network, own.name, own.id or 0
        self._engine, self._started_at, self._stopped = engine, now, False
        self._timers = Timers(now)
        self._context = context = Context(self.id, engine, self._timers, random, listener)
        self._keyring = Keyring(context, suite or SUITES[network.cipher], private_key, entropy)
        self._neighbours = Neighbours(
            context, self._keyring, self._on_link, self._on_quality, self._follow
        )
        self._extensions = Extensions(
            context, self._keyring, self._neighbours, lambda: self.algorithm.on_reload()
        )
        self._peers = Peers(context, self._keyring, lambda: self.algorithm)
        self.signalling = Signalling(context, self._peers)
        self.gateways = Gateways(context, self.signalling, lambda: self.algorithm)
        self.access = Enforcer(engine)
        self._tracer = Tracer(context, self._neighbours, self._peers, lambda: self.algorithm)
        self._router = NodeRouter(context, self._neighbours, self._peers, queue_probe)
        self._handlers = context.handlers = {
            events.Frame: self._on_frame,
            events.Handshake: self._extensions.on_handshake,
            events.Confirmed: self._on_confirmed,
            events.LinkBusy: self._on_busy,
            events.Suspicion: self._on_suspicion,
            events.Demand: self._on_demand,
            events.Sealed: self._on_sealed,
            events.Envelope: self._peers.on_envelope,
            events.UnknownSession: self._peers.on_unknown_session,
            events.Arrived: self._on_arrived,
            events.Stranded: lambda event: self.algorithm.on_stranded(event.packet),
            events.Unroutable: self._on_unroutable,
            events.Refused: self._on_refused,
            events.Signal: self.signalling.on_signal,
        }
        self._configure(network)
        self._start_algorithm()

    # The driver's calls

    def attach(self, kind: type[E], *arguments: Any) -> E:
        """Make `kind(port, *arguments)` a part of this node, best before any link has addresses."""
        return self._extensions.attach(kind, *arguments)

    def set_time(self, now: float) -> None:
        """For a driver that is about to call an extension."""
        self._timers.now = self._router.now = now

    def handle_event(self, event: Event, now: float) -> None:
        self.set_time(now)
        if not self._stopped:
            self._handlers[type(event)](event)

    def handle_timers(self, now: float) -> None:
        self.set_time(now)
        self._timers.run()

    def next_deadline(self) -> float:
        """Infinity when no timer is set."""
        return self._timers.next_deadline()

    def set_link_addresses(
        self, hop: int, remote: Address | None, local: Address, now: float
    ) -> None:
        """With no `remote`, the link waits for the peer to call."""
        self.set_time(now)
        self._neighbours.set_addresses(hop, remote, local)

    def rebind_link(self, hop: int, now: float) -> None:
        """The host's way out for this link has changed, so tell the peer at once."""
        self.set_time(now)
        self._neighbours.rebind(hop)

    def resume(self, slept_s: float, now: float) -> None:
        """The host has slept for a time that `now` does not count. Keys age by it."""
        self.set_time(now)
        if not self._stopped:
            self._keyring.age(slept_s)
            self._neighbours.on_resume()

    def reload(self, network: Network, now: float) -> None:
        """Apply the difference. Raises InputError, and changes nothing, if it needs a restart."""
        self.set_time(now)
        key = self.network.node(self.name).public_key
        own = next((node for node in network.nodes if node.public_key == key), None)
        if own is None:
            raise InputError(f"no node has the public key of {self.name!r} any more")
        if own.id != self.id or network.cipher != self.network.cipher:
            raise InputError("a change of this node's id, or of the cipher, needs a restart")
        routing, self.name = self.network.routing, own.name
        self._configure(network)
        if network.routing == routing:
            self.algorithm.parameters = self._parameters()
            self.algorithm.on_reload()
        else:
            self._timers.cancel_all(self._router)
            self._peers.remove_routes(lambda destination, class_id: True)
            self._start_algorithm()
        for extension in self._extensions.all:
            extension.on_reload()

    def stop(self, now: float) -> None:
        """Tell the neighbours, so that they route around this node at once."""
        self.set_time(now)
        for neighbour in self._neighbours.by_hop.values():
            self._neighbours.say_goodbye(neighbour)
        self._timers.cancel_all()
        self._stopped = True

    def trace(
        self, destination: str, class_name: str | None, callback: TraceCallback, now: float
    ) -> None:
        """Raises InputError. The callback comes within three seconds."""
        self.set_time(now)
        if (node := self.network.find(destination)) and node.wireguard_gateway:
            cause = f"use the system's ping, or name its gateway, {node.wireguard_gateway}"
            raise InputError(f"{node.name} is a WireGuard device; {cause}")
        wanted = Selection(self._router, {"destination": destination, "class": class_name})
        if wanted.destination is None or wanted.destination == self.id:
            raise InputError("name a node other than this one")
        self._tracer.start(wanted.destination, wanted.class_id or 0, callback)

    def query(self, topic: str, arguments: Mapping[str, Any], now: float) -> dict[str, Any]:
        """Raises InputError."""
        self.set_time(now)
        if topic == "status":
            return self._status(now)
        if topic == "links":
            neighbours = self._neighbours.by_hop.values()
            return {"links": [views.link_row(each, self._engine, now) for each in neighbours]}
        if topic == "routes":
            return {"routes": views.route_rows(self.algorithm, arguments)}
        if topic == "gateways":
            return {"gateways": self.gateways.rows()}
        if topic == "refusals":
            return {"refusals": self.access.refusals(self.network, now)}
        if topic == "counters":
            drops = dict.fromkeys(DROP_REASONS, 0) | self._engine.drops()
            for reason, count in self._context.drops.items():
                drops[reason] = drops.get(reason, 0) + count
            counters = self._engine.counters() | self.access.counters() | self._context.counts
            return {"counters": counters, "drops": drops}
        answer = self.algorithm.inspect(topic, arguments)
        if answer is None:
            raise InputError(f"routing {self.network.routing!r} has nothing on {topic!r:.80}")
        return answer

    def frames(self, hop: int) -> tuple[int, int]:
        """How many a link has sent, and how many of them its line lost."""
        return self._neighbours.by_hop[hop].monitor.meter.frames

    def _status(self, now: float) -> dict[str, Any]:
        links = self._neighbours.links.values()
        return {
            "name": self.name,
            "id": self.id,
            "version": __version__,
            "routing": self.network.routing,
            "cipher": self.network.cipher,
            "addresses": list(self.network.node(self.name).addresses),
            "uptime_s": round(now - self._started_at, 3),
            "nodes": len(self.network.nodes),
            "links": len(links),
            "links_up": sum(link.up for link in links),
            "routes": len(self.algorithm.routes()),
            "sessions": self._keyring.size(),
            "state_entries": self.algorithm.state_size(),
        }

    # Configuration

    def _configure(self, network: Network) -> None:
        self.link_plans = LinkPlans(network, self.name)
        directory, plans = Directory.of(network), self.link_plans.listed
        kept = {plan.hop for plan in plans} | self._neighbours.unlisted
        for hop, link in list(self._neighbours.links.items()):
            key = self._keyring.public_keys[link.peer]
            if hop not in kept or key != directory.keys.get(link.peer):
                self._neighbours.remove(hop)
        self._keyring.set_keys(directory.keys)
        self.network, router = network, self._router
        router.names, router.areas = directory.names, directory.areas
        router.classes = directory.classes
        self.access.configure(directory.policy)  # before any new address can be reached
        self.gateways.configure(directory.ownership(self.name), directory.rules)
        self._engine.set_classes(directory.rules)
        self._engine.set_treatments(directory.treatments)
        kind = find_algorithm(network.routing)
        wants_layer = network.link_layer and kind.link_layer
        traits = wants_layer, kind.steady_pings, kind.prices_doubt
        policy = Policy(network.mtu, network.keepalive_s, *traits, relays(network, self.name))
        router.may_relay = policy.relays != RELAYS_NEVER
        self._engine.set_relaying(router.may_relay)
        self._neighbours.configure(plans, policy, self.name)
        self._peers.remove_routes(lambda to, of: to not in router.names or of not in router.classes)

    def _parameters(self) -> Any:
        routing = self.network.routing
        table = self.network.parameters.get(routing, {})
        return find_algorithm(routing).Parameters.model_validate(table)

    def _start_algorithm(self) -> None:
        kind = find_algorithm(self.network.routing)
        self._decode = decoder_for(*kind.messages)
        live = [link for link in self._neighbours.links.values() if link.up]
        for link in live:
            link.up = False
        self.algorithm: Algorithm = kind(self._router, self._parameters())
        self.algorithm.on_start()
        for link in live:
            link.up = True
            self.algorithm.on_link(link)

    # Events

    def _on_link(self, link: Link) -> None:
        kind = "link_up" if link.up else "link_down"
        self._context.counts[kind] += 1
        self._context.listener(kind, {"peer": hop_name(self._router, link.hop)})
        self.algorithm.on_link(link)
        for extension in self._extensions.all:
            extension.on_link(link)

    def _on_quality(self, link: Link) -> None:
        self.algorithm.on_link_quality(link)

    def _on_confirmed(self, event: events.Confirmed) -> None:
        if channel := self._keyring.confirm(event.session):
            if event.remote:
                self._neighbours.on_session(channel, event.remote)
            else:
                self._peers.on_session(channel)

    def _on_busy(self, event: events.LinkBusy) -> None:
        if neighbour := self._neighbours.by_hop.get(event.hop):
            neighbour.monitor.on_busy()

    def _on_unroutable(self, event: events.Unroutable) -> None:
        if not self.gateways.hold(event):
            self._peers.refuse(event.packet)

    def _on_refused(self, event: events.Refused) -> None:
        self.access.on_refused(event, self._timers.now)
        if not event.is_inward and (answer := icmp.refusal(event.packet)):
            self._engine.write_packet(answer)

    def _on_suspicion(self, event: events.Suspicion) -> None:
        if neighbour := self._neighbours.by_hop.get(event.hop):
            neighbour.monitor.on_suspicion(event.is_suspect)

    def _on_demand(self, event: events.Demand) -> None:
        self._peers.on_demand(event)
        self._neighbours.on_demand()

    def _on_arrived(self, event: events.Arrived) -> None:
        if self._keyring.knows(event.packet.path[0]):
            self.algorithm.on_stamped(event.packet)
        else:
            self._context.drops["from_stranger"] += 1

    def _follow(self, node: int, callback: Callable[[Path], object]) -> None:
        self._tracer.follow(node, callback)

    def _on_sealed(self, event: events.Sealed) -> None:
        if self._peers.route(event.destination, event.class_id) is None:
            self._context.drops["unreachable"] += 1
        else:
            self.algorithm.on_parcels(None, [Parcel(self.id, *event)], None)

    def _on_frame(self, frame: events.Frame) -> None:
        hop, body, at = frame
        neighbour, kind = self._neighbours.by_hop.get(hop), body[0]
        if neighbour is None:
            return
        if kind == wire.NODE:
            self._on_node_message(neighbour, self._extensions.decode(body[1:]), at)
        elif kind == wire.CARRIER:
            if carrier := _decode_carrier(body[1:]):
                label = self._decode(carrier.label)
                self.algorithm.on_parcels(neighbour.link, carrier.parcels, label)
            else:
                self._context.drops["malformed_message"] += 1
        elif kind in (wire.ROUTING, wire.COUNTED_ROUTING):
            start = 1 if kind == wire.ROUTING else wire.COUNTS.size
            if (message := self._decode(body[start:])) is None:
                self._context.drops["malformed_message"] += 1
                return
            if start > 1:
                neighbour.monitor.on_counts(*wire.COUNTS.unpack_from(body)[1:])
            self.algorithm.on_message(neighbour.link, message)
        else:
            self._context.drops["unknown_frame"] += 1

    def _on_node_message(self, neighbour: Neighbour, message: Any, at: float) -> None:
        monitor = neighbour.monitor
        match message:
            case messages.Ping():
                monitor.on_ping(message, at)
            case messages.Pong():
                monitor.on_pong(message, at)
            case messages.MtuProbe():
                monitor.on_mtu_probe(message)
            case messages.MtuReply():
                monitor.on_mtu_reply(message)
            case messages.Goodbye():
                monitor.fail()
            case messages.SharedKey():
                self._neighbours.on_own_key_shared(neighbour, message)
            case messages.Trace():
                self._tracer.on_trace(neighbour.link.hop, message)
            case messages.TraceReply():
                self._tracer.on_reply(neighbour.link.hop, message)
            case _ if extension := self._extensions.by_message.get(type(message)):
                extension.on_message(neighbour.link, message)
            case _:
                self._context.drops["malformed_message"] += 1
