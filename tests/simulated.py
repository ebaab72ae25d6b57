"""Small networks and shorthand for tests in virtual time."""

from cpnd.engine import wire
from cpnlab.scenario import Flow

DIAMOND = [("a", "b", 5), ("b", "d", 5), ("a", "c", 10), ("c", "d", 10)]
FAST, SLOW = ["a", "b", "d"], ["a", "c", "d"]


def flow(simulation, source="a", destination="d", pps=200, seconds=None, **more):
    """A flow that starts now."""
    stop = simulation.now + seconds if seconds else None
    return simulation.add_flow(
        Flow(
            source=source, destination=destination, pps=pps, start=simulation.now, stop=stop, **more
        )
    )


def lost(record):
    return record.sent_count - record.received_count


def seconds_until(simulation, condition, limit_s, step_s=0.01):
    start = simulation.now
    while not condition():
        assert simulation.now - start < limit_s, f"not within {limit_s} s"
        simulation.run(step_s)
    return simulation.now - start


def events(simulation, kind, node=None, since=0):
    return [
        {"at": at, "node": name, **details}
        for at, name, what, details in simulation.events
        if what == kind and at >= since and node in (None, name)
    ]


def drops(simulation, node):
    return {
        key: count for key, count in simulation.query(node, "counters")["drops"].items() if count
    }


def link_row(simulation, node, peer):
    return next(row for row in simulation.query(node, "links")["links"] if row["peer"] == peer)


def intercept(host, change):
    """Pass each frame that a host sends through `change(hop, body, payload)`, which returns the
    body that leaves, or None. This needs the simulator's stand-in for the cipher."""

    def on_datagram(hop, datagram):
        if datagram[0] != wire.TRANSPORT:
            return datagram
        start = wire.FRAME_HEADER.size
        tag_at = start + int.from_bytes(datagram[8:10]) - wire.TAG_BYTES
        # A bundle's receipt passes as it is.
        at = start + (datagram[start] == wire.BUNDLE) * (wire.BUNDLE_BYTES + datagram[start + 1])
        body = change(hop, datagram[at:tag_at], datagram[tag_at + wire.TAG_BYTES :])
        if not body:
            return b""
        body = datagram[start:at] + body
        return datagram[:8] + (len(body) + wire.TAG_BYTES).to_bytes(2) + body + datagram[tag_at:]

    host.intercept = on_datagram
