"""A network file as namespaces and links, on which any router can run."""

from collections.abc import Collection
from dataclasses import replace

from cpnd.config import LinkConfig, LinkKey, Network
from cpnlab.lines import Shape
from cpnlab.netns.links import End, Link
from cpnlab.netns.namespace import Namespace
from cpnlab.netns.nat import Nats
from cpnlab.netns.rig import Rig
from cpnlab.scenario import Event
from cpnlab.utilisation import Way


class Underlay:
    """Each host reaches its neighbours and no further. `adjustable` links go on the wire."""

    def __init__(
        self,
        rig: Rig,
        *,
        ipv6: bool = False,
        adjustable: bool | Collection[LinkConfig] = True,
        background_mbps: float = 0,
    ) -> None:
        self.rig, self._ipv6, self._background_mbps = rig, ipv6, background_mbps
        self._adjustable = (
            adjustable if isinstance(adjustable, bool) else {link.key for link in adjustable}
        )
        self.hosts: dict[str, Namespace] = {}
        self.nats = Nats(rig)
        self.links: dict[LinkKey, Link] = {}

    def build(self, network: Network) -> None:
        """Make those of the network's hosts and links that do not exist yet."""
        self._network = network
        for node in network.nodes:
            if node.name not in self.hosts:
                self.hosts[node.name] = self.rig.namespace(node.name)
        self.nats.build(network, self.hosts, self._ipv6)
        for link in network.all_links():
            if link.key not in self.links:
                self.links[link.key] = self._connect(link)

    def edge(self, name: str) -> Namespace:
        """Where a node's links end: at its host, or at its outermost NAT."""
        return self.nats.lans[name].edge if name in self.nats.lans else self.hosts[name]

    def _connect(self, link: LinkConfig) -> Link:
        shape, back = (
            replace(Shape.of(link, name), background_mbps=self._background_mbps)
            for name in link.between
        )
        chosen = self._adjustable
        adjustable = chosen if isinstance(chosen, bool) else link.key in chosen
        a, b = map(self.edge, link.between)
        return self.rig.connect(a, b, shape, back=back, adjustable=adjustable, ipv6=self._ipv6)

    def link(self, a: str, b: str, number: int = 0) -> Link:
        return self.links[frozenset((a, b)), number]

    def ends(self, link: LinkConfig) -> tuple[End, End]:
        """A link's ends, in the order of its `between`."""
        near, far = self.links[link.key].ends
        return (near, far) if near.namespace is self.edge(link.between[0]) else (far, near)

    def apply(self, event: Event) -> None:
        """Make an event's changes to links. The state of a node is for its router to handle."""
        changes = event.shape_changes()
        for link in event.links_in(self._network) if changes else ():
            sender = self.edge(event.senders(link)[0]) if event.one_way else None
            self.links[link.key].set(sender=sender, **changes)

    def carried_bytes(self) -> dict[Way, int]:
        carried = {}
        for link in self._network.all_links():
            ends = self.ends(link)
            for near, far, end in zip(link.between, link.between[::-1], ends[::-1], strict=True):
                carried[near, far, link.number or 0] = end.received_bytes()
        return carried

    def sent_bytes(self) -> int:
        return sum(link.sent_bytes() for link in self.links.values())
