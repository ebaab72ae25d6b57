"""The interface between a node and its routing algorithm.

An `Algorithm` is told what happens, and acts through its `Router`. It moves data in either of two
ways: it installs source routes, which the forwarder follows alone, or it asks for the sealed
packets as `Parcel`s and passes them on itself. Times are in seconds unless a name says otherwise.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from random import Random
from typing import Any, ClassVar, NamedTuple, Protocol

from msgspec import Struct

from cpnd.files import Table
from cpnd.routing.goals import DEFAULT_GOAL, Goal, Quality
from cpnd.routing.paths import MAX_HOPS, U8, U16, U32, NodeId, Path, node_of, nodes_of

FLOW_BUCKETS = 256
MAX_PATHS = 8
DEFAULT_REPAIR_MS = 200
HOLD = 255
"""In `Route.buckets`: these flows wait in the source's queue until the route is set again."""

RELAYS_FREELY, RELAYS_LAST, RELAYS_NEVER = range(3)
"""How willing a node is to carry other nodes' traffic. The second: when no other way works."""


class Message(Struct, array_like=True, omit_defaults=True, gc=False):
    """A control message. Subclass it with a `tag=` number that is unique within the algorithm.

    Fields go on the wire by position. Add new ones last and with defaults: older nodes skip them.
    Any member of the network may send one, so bound each field with the types in `paths`.
    """


class Parcel(Struct, array_like=True, gc=False):
    """One packet, sealed end to end, that the algorithm passes from node to node."""

    source: NodeId
    destination: NodeId
    class_id: U16
    flow: U32  # a hash of the inner addresses and ports; 0 for the handshake between the two ends
    payload: bytes
    hops_left: U8 = MAX_HOPS


@dataclass(slots=True, eq=False)
class Link:
    """One of this node's links. The node keeps the figures current; algorithms only read them."""

    hop: int
    peer: int
    rate_bps: float | None = None  # from the network file
    up: bool = False
    quality: Quality = field(default_factory=Quality)  # delay includes time spent in queues
    base_delay_ms: float = 0.0  # the least delay of the last minute or two
    load_bps: float = 0.0  # what this node has sent on it lately, or found no room for
    capacity_bps: float | None = None  # what it delivered when it was last congested
    layered: bool = False  # both ends run the link layer on it
    measured_at: float = float("-inf")  # when the peer last answered; an idle link's figures age
    doubt: float = 0.0  # 0 to 1: how likely it is to be out when needed, by its recent outages
    backup: bool = False  # it is to carry data only while no other path works
    queue_ms: float = 0.0  # how long a packet waits in this node's own queue, if `layered`
    repeats: int = 0  # packets that the link layer has sent again on it
    peer_relays: int = RELAYS_FREELY  # as the peer itself has said
    carries_bulk: bool = False  # TCP or QUIC, which takes all the room that there is
    base_reading: int = 0  # the peer's stamp on arrival less ours on leaving, at the base delay


@dataclass(frozen=True, slots=True)
class TrafficClass:
    id: int
    name: str
    goal: Goal
    copies: int = 1
    avoid_nodes: frozenset[int] = frozenset()
    avoid_links: frozenset[tuple[int, int]] = frozenset()  # pairs of nodes, in both orders
    path: tuple[int, ...] = ()  # the nodes that it is pinned to, in either direction
    limits: Quality | None = None  # the most of each measurement that a path should have
    goal_terms: str | Mapping[str, float] = DEFAULT_GOAL  # `goal`, as the network file gives it
    repair_ms: float = DEFAULT_REPAIR_MS  # how long a lost packet is worth sending again

    def allows(self, path: Path) -> bool:
        """Whether the path keeps clear of all that is avoided. Its own two ends never are."""
        if self.avoid_nodes and not self.avoid_nodes.isdisjoint(map(node_of, path[1:-1])):
            return False
        return not self.avoid_links or self.avoid_links.isdisjoint(pairwise(nodes_of(path)))


class Route(NamedTuple):
    """What the forwarder does with a class's packets to one destination."""

    paths: tuple[Path, ...] = ()  # at most MAX_PATHS. With none, packets go to `on_parcels`
    tags: tuple[int, ...] = ()  # a byte for each path, by which the destination counts arrivals
    buckets: bytes = b""  # for each of FLOW_BUCKETS, an index into `paths` or HOLD; empty: all 0
    duplicate: bool = False  # send each packet on every path
    stamped: bool = False  # time each packet at each node, and call `on_stamped` at the far end
    protected: bool = False
    """Use the link layer: repair, queue and order each flow. All links of all paths must be
    `layered`. `buckets` is then unused, and `paths` stand best first: a packet takes the first
    that has room, and a copy takes the next while that one is suspect."""
    delays_ms: tuple[float, ...] = ()  # of a protected route's paths, without our own queues


class Usage(NamedTuple):
    """Totals of what a route has carried. They outlast changes to the route, until its removal."""

    packets: int = 0
    bytes: int = 0
    bucket_bytes: Mapping[int, int] = {}  # only buckets that have carried something


class Stamped(NamedTuple):
    """A dumb packet that was timed on its way."""

    path: Path
    position: int  # this node's place in the path
    class_id: int
    tag: int
    sequence: int  # a probe's own number; for data, how many packets the route sent before it
    stamps: tuple[int, ...]  # `Router.stamp()` at each node that it has left
    probe: bool  # it had no payload


class RouteInUse(NamedTuple):
    """A row of `cpnctl routes`."""

    destination: int
    class_id: int
    path: Path  # where data goes hop by hop: this node and its likeliest hop
    quality: Quality | None = None
    details: Mapping[str, Any] = {}  # more JSON fields


class Timer(Protocol):
    def cancel(self) -> None: ...


class Router(Protocol):
    """What a node knows and does for its algorithm."""

    id: int
    now: float
    random: Random
    links: Mapping[int, Link]  # by hop, whether up or down
    classes: Mapping[int, TrafficClass]  # by id; 0 is the default class
    names: Mapping[int, str]  # every node in the network file
    areas: Mapping[int, int]  # each node's area; 0 where the file gives none

    def after(self, delay: float, callback: Callable[[], object]) -> Timer:
        """Call back once."""

    def stamp(self) -> int:
        """This node's clock in microseconds, modulo 2**32."""

    def since(self, stamp: int) -> float:
        """Seconds since this node made the stamp."""

    def send(self, link: Link, message: Message, *, urgent: bool = False) -> None:
        """Send to a neighbour, unreliably. A message holds up to 16 KiB.

        An urgent one passes the data in this node's own queue for the link.
        """

    def wake(self, link: Link) -> None:
        """Measure a resting link now. Calls are cheap: one that has just answered is left alone.

        If it has died, `on_link` follows within about half a second and a round trip.
        """

    def set_route(self, destination: int, class_id: int, route: Route) -> None:
        """Install a route. Packets that were waiting for it leave in order."""

    def remove_route(self, destination: int, class_id: int) -> None:
        """Remove a route, so that its next packet waits and calls `on_demand`."""

    def usage(self, destination: int, class_id: int) -> Usage: ...

    def sent_on(self, destination: int, tag: int) -> int:
        """How many data packets have left for `destination` with this tag, modulo 2**32."""

    def received_on(self, source: int, tag: int) -> int:
        """How many data packets have arrived from `source` with this tag, modulo 2**32."""

    def probe(self, path: Path, class_id: int, tag: int, sequence: int) -> None:
        """Send a stamped dumb packet with no payload."""

    def forward(self, link: Link, parcels: Sequence[Parcel], label: Message | None = None) -> None:
        """Send parcels to a neighbour in one packet. Those past their hop limit are dropped."""

    def launch(self, path: Path, parcel: Parcel) -> None:
        """Send a parcel that this node sealed as a dumb packet, along a source route."""

    def deliver(self, parcel: Parcel) -> None:
        """Open a parcel that has reached its destination, which is this node."""

    def room_bytes(self, link: Link) -> int:
        """How much `forward` fits in one datagram. A parcel takes its payload and 24 bytes more."""

    def queued_bytes(self, link: Link) -> float:
        """What waits to leave on the link. A real host estimates it from the link's delay."""

    def drop(self, reason: str, packets: int = 1) -> None:
        """Count a drop. Reasons and counter names are fixed words, never data."""

    def count(self, name: str, amount: int = 1) -> None: ...

    def announce(self, kind: str, **details: Any) -> None:
        """Add to `cpnctl events` and the log. Name nodes by name; values must suit JSON."""


class Algorithm:
    """The base of every routing algorithm. Each hook does nothing unless it is overridden."""

    Parameters: ClassVar[type[Table]] = Table
    """The keys of `[parameters.NAME]` in the network file."""

    messages: ClassVar[Sequence[type[Message]]] = ()

    link_layer: ClassVar[bool] = False
    """Whether its links run the link layer, where the network file and the peer allow."""

    steady_pings: ClassVar[bool] = True
    """Whether idle links are measured every second too, as an algorithm with tables needs."""

    prices_doubt: ClassVar[bool] = False
    """Whether it reads `Link.doubt`. If not, the node holds a flapping link down while another
    way works."""

    settle_s: ClassVar[float] = 0
    """How long its paper lets it run with no traffic, before anything is measured."""

    def __init__(self, router: Router, parameters: Any) -> None:
        self.router = router
        self.parameters = parameters

    def on_start(self) -> None:
        """Called once, while all links are still down."""

    def on_reload(self) -> None:
        """The router's links, names or classes, or `self.parameters`, may have changed."""

    def on_link(self, link: Link) -> None:
        """A link came up or went down. One that a reload removes goes down first."""

    def on_link_quality(self, link: Link) -> None:
        """The quality of a link that is up has changed sharply."""

    def on_demand(self, destination: int, class_id: int) -> None:
        """Packets wait for a route. This repeats about twice a second while any do.

        After 5 s the node drops them, and tells their senders that the host is unreachable.
        """

    def on_message(self, link: Link, message: Any) -> None:
        """One of `messages` came from a neighbour. The link may not count as up yet."""

    def on_stamped(self, packet: Stamped) -> None:
        """A stamped packet reached this node, its destination."""

    def on_stranded(self, packet: Stamped) -> None:
        """A stamped packet's next link, out of this node, is down or unknown."""

    def on_parcels(self, link: Link | None, parcels: list[Parcel], label: Any) -> None:
        """Parcels came from a neighbour or, with no link, from this node's own traffic."""

    def routes(self) -> list[RouteInUse]:
        return []

    def state_size(self) -> int:
        """How many entries the algorithm's tables hold."""
        return 0

    def inspect(self, topic: str, arguments: Mapping[str, Any]) -> dict[str, Any] | None:
        """Answer `cpnctl TOPIC` with JSON that names nodes by name, or None for an unknown topic.

        Each list of flat objects in it prints as a table. `cpnctl state` asks for "state".
        """
        return None
