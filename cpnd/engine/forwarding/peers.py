"""The nodes at the far ends of routes, and the route of each class to each."""

from cpnd.engine import wire
from cpnd.engine.linklayer.resequencer import Resequencer
from cpnd.engine.linklayer.steering import SourceRoute
from cpnd.engine.links.session import Session
from cpnd.engine.table import Table
from cpnd.native.buffer import Buffer, Words, buffer_of
from cpnd.routing.base import FLOW_BUCKETS, HOLD, Route, Usage
from cpnd.routing.paths import MAX_HOPS

TAGS = 256


class RouteEntry:
    """What `Route` says, in the form that each packet needs, and what it has carried."""

    def __init__(self, class_id: int) -> None:
        self.class_id = class_id
        self.paths: list[SourceRoute] = []
        self.buckets = b""
        self.is_duplicated = self.is_stamped = self.is_protected = False
        self.packets = self._bytes = 0
        self._bucket_bytes = Words(FLOW_BUCKETS)

    def change(self, route: Route) -> None:
        """Raises ValueError for a route that cannot be followed."""
        count = len(route.paths)
        if not all(1 < len(hops) <= MAX_HOPS + 1 for hops in route.paths):
            raise ValueError(f"a path has 1 to {MAX_HOPS} hops")
        chosen = set(route.buckets) - {0, HOLD}
        if len(route.buckets) not in (0, FLOW_BUCKETS) or max(chosen, default=-1) >= count:
            raise ValueError("the buckets do not fit the paths")
        is_protected = route.protected and not route.stamped and count > 0
        tags, delays_ms = route.tags or (0,) * count, route.delays_ms or (0.0,) * count
        paths = []
        for hops, tag, delay_ms in zip(route.paths, tags, delays_ms, strict=True):
            header = buffer_of(
                wire.pack_dumb(hops, self.class_id, tag, 0 if route.stamped else None)
            )
            if is_protected:
                header.set8(wire.FLAGS_OFFSET, wire.PROTECTED)
                header.set8(wire.POSITION_OFFSET, 1)
            path, before = SourceRoute(header, delay_ms / 1000), self.path_of(header)
            if before is not None:
                path.inherit(before)
            paths.append(path)
        self.paths, self.buckets, self.is_protected = paths, route.buckets, is_protected
        self.is_duplicated, self.is_stamped = route.duplicate, route.stamped

    def path_of(self, header: Buffer) -> SourceRoute | None:
        """The protected path that has this header's route."""
        route = header.read(wire.HOPS_OFFSET, header.size)
        for path in self.paths:
            if self.is_protected and path.header.read(wire.HOPS_OFFSET, path.header.size) == route:
                return path
        return None

    def count(self, packets: int, size: int, bucket: int) -> None:
        self.packets += packets
        self._bytes += size
        self._bucket_bytes.add(bucket, size)

    def usage(self) -> Usage:
        by_bucket = {}
        for bucket in range(self._bucket_bytes.count):
            if size := self._bucket_bytes.get(bucket):
                by_bucket[bucket] = size
        return Usage(self.packets, self._bytes, by_bucket)


class Peer:
    def __init__(self, node: int) -> None:
        self.node, self.routes = node, Table()
        self.session: Session | None = None
        self.waiting: dict[int, list[tuple[bytes, int]]] = {}  # by class: packets and their flows
        self.sent_by_tag, self.received_by_tag = Words(TAGS), Words(TAGS)
        self.resequencer: Resequencer | None = None
        self.noticed_at = -1.0  # when its node last heard of a session that we lack


class Peers:
    def __init__(self) -> None:
        self._table = Table()

    def get(self, node: int) -> Peer:
        peer: Peer | None = self._table.get(node)
        if peer is None:
            peer = Peer(node)
            self._table.put(node, peer)
        return peer

    def find(self, node: int) -> Peer | None:
        """It changes nothing, so it needs no turn."""
        peer: Peer | None = self._table.by_key.get(node)
        return peer
