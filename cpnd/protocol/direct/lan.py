"""Finds a peer whose endpoint is a port that this host's own router forwards.

Many routers do not turn such a datagram back into the LAN (hairpinning, RFC 4787). So while a link
is down, its handshakes also go to the peer's own addresses, or to all on the LAN.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from ipaddress import ip_address
from typing import NamedTuple

from cpnd.config import Network, split_endpoint
from cpnd.engine.events import Handshake
from cpnd.protocol.direct.messages import LanAddresses, LanQuery, is_callable
from cpnd.protocol.endtoend.signalling import Signalling
from cpnd.protocol.extensions import Backoff, Extension, Port
from cpnd.protocol.messages import Feature
from cpnd.protocol.plan import LinkPlan
from cpnd.routing.base import Link

BROADCAST = "255.255.255.255"
FIRST_ROUND_S = 1.0  # the endpoint gets its chance first; it doubles
MAX_ROUND_S = 16.0
MAX_LINKS = 8  # tried in each round
MAX_HOSTS = 4  # of one node


class Place(NamedTuple):
    """Where this host is."""

    hosts: Sequence[str]  # its own addresses
    seen_as: Collection[str]  # as its neighbours beyond a NAT see it
    offered: Sequence[str]  # its addresses for peers on its LAN, if its endpoint is forwarded


def lan_hosts(hosts: Sequence[str]) -> list[str]:
    """Those that could be another host's on a LAN behind NAT."""
    private = (host for host in map(ip_address, hosts) if not host.is_global)
    return [str(host) for host in private if is_callable(host)][:MAX_HOSTS]


class LanLinks(Extension):
    feature = Feature.NONE

    def __init__(self, port: Port, signalling: Signalling, place: Callable[[], Place]) -> None:
        super().__init__(port)
        self._signalling, self._place = signalling, place
        self._plans: dict[int, LinkPlan] = {}  # by peer
        self._hosts: dict[int, Sequence[str]] = {}  # by peer
        self._answered: set[int] = set()  # peers, since their links were last up
        self.rounds = Backoff(port, FIRST_ROUND_S, MAX_ROUND_S, self._round)
        signalling.listen(LanQuery, self._on_query)
        signalling.listen(LanAddresses, self._on_addresses)
        signalling.peers.session_listeners.append(self._on_session)

    def configure(
        self, network: Network, plans: Sequence[LinkPlan], known: Mapping[str, Sequence[str]]
    ) -> None:
        """`known` has peers' own addresses, by public key. A link's `endpoints` fix its way."""
        self._plans, self._hosts, self._answered = {}, {}, set()
        for plan in reversed(plans):
            peer = network.node(plan.peer_name)
            if peer.endpoint and plan.remote == split_endpoint(peer.endpoint):
                self._plans[plan.peer] = plan
                self._hosts[plan.peer] = known.get(peer.public_key or "", ())
        self.rounds.restart()

    def on_link(self, link: Link) -> None:
        if self._is_down(link.peer):
            self._answered.discard(link.peer)
            self.rounds.restart()

    def _on_session(self, peer: int) -> None:
        if self._is_down(peer) and peer not in self._answered:
            self.rounds.restart()

    def _is_down(self, peer: int) -> bool:
        link = self.port.links.get(self._plans[peer].hop) if peer in self._plans else None
        return link is not None and not link.up

    def _round(self) -> bool:
        port, down = self.port, list(filter(self._is_down, self._plans))
        if not down:
            return False
        place, is_alone = self._place(), not any(link.up for link in port.links.values())
        tries = []
        for peer in down:
            if ends := port.listed_addresses(self._plans[peer].hop):
                is_near = is_alone or ends[0][0] in place.seen_as
                if is_near or self._hosts.get(peer) or self._signalling.peers.has_session(peer):
                    tries.append((peer, is_near))
        for peer, is_near in port.random.sample(tries, min(len(tries), MAX_LINKS)):
            if self._signalling.peers.has_session(peer) and peer not in self._answered:
                self._signalling.send(peer, LanQuery())
            self._dial(peer, place, is_near)
        return True

    def _dial(self, peer: int, place: Place, may_broadcast: bool) -> None:
        hop = self._plans[peer].hop
        if ends := self.port.listed_addresses(hop):
            (_, far_port), local = ends
            hosts = [host for host in self._hosts.get(peer, ()) if host not in place.hosts]
            self.port.redial(hop, [(host, far_port) for host in hosts], local)
            for source in lan_hosts(place.hosts) if may_broadcast else ():
                if ":" not in source:  # the source picks the device
                    self.port.redial(hop, [(BROADCAST, far_port)], (source, local[1]))

    def _on_query(self, peer: int, _: LanQuery) -> None:
        addresses = tuple(ip_address(host).packed for host in self._place().offered)
        self._signalling.send(peer, LanAddresses(addresses))

    def _on_addresses(self, peer: int, message: LanAddresses) -> None:
        if self._is_down(peer) and peer not in self._answered:
            hosts = [str(ip_address(each)) for each in message.hosts if len(each) in (4, 16)]
            self._hosts[peer] = lan_hosts(hosts)
            self._answered.add(peer)
            self._dial(peer, self._place(), False)

    def on_datagram(self, event: Handshake) -> bool:
        """A broadcast for another node is no fault, and an answer needs a real source address."""
        if event.local[0] != BROADCAST:
            return False
        if self.port.caller(event.datagram):
            self.port.take_handshake(Handshake(event.datagram, event.remote, ("", event.local[1])))
        return True
