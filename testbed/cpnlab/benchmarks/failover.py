"""cpnlab bench failover: how long a flow stops when an uplink or a gateway dies."""

import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from cpnd.config import Network
from cpnd.keys import encode_key
from cpnlab import flags
from cpnlab.generate import complete
from cpnlab.lines import Shape
from cpnlab.netns import Rig, wait_until
from cpnlab.netns.daemon import Daemon
from cpnlab.netns.links import Link
from cpnlab.netns.loads.stream import Stream
from cpnlab.netns.namespace import Namespace
from cpnlab.networks import sketch
from cpnlab.report.document import Cell, Document, Table
from cpnlab.report.terminal import print_document

EXAMPLE = "sudo cpnlab bench failover --rounds 5"
PATIENCE_S = 30
SETTLE_S = 2.0
LINE_DELAYS_MS = 5, 15  # one way; the first of the two dies

_STRICT = {"net.ipv4.conf.all.rp_filter": 1}
_MASQUERADE = """
table ip lab_gateway {
    chain leaving { type nat hook postrouting priority srcnat; iifname "cpn0" masquerade; }
}
"""

Trial = tuple[Stream, Callable[[], object]]
"""A flow that has yet to start, and the fault."""


class Providers:
    """Hosts around one router, which drops packets from addresses that are not the line's own."""

    def __init__(self, rig: Rig) -> None:
        self.rig, self.router = rig, rig.namespace("internet")
        self.router.forward()
        self.router.sysctl(_STRICT)
        self.daemons: dict[str, Daemon] = {}
        self.lines: dict[str, list[Link]] = {}

    def add(self, name: str, *delays_ms: float) -> Namespace:
        host = self.rig.namespace(name)
        host.sysctl(_STRICT)
        self.daemons[name], self.lines[name] = Daemon(name, host, ()), []
        for metric, delay_ms in enumerate(delays_ms, 1):
            line = self.rig.connect(host, self.router, Shape(delay_ms=delay_ms))
            host.ip(f"route add default via {line.ends[1].address} metric {metric}")
            self.lines[name].append(line)
        return host

    def start(self, **settings: dict[str, Any]) -> Network:
        """Each node's endpoint is on its first line, and `settings` has more keys by node."""
        bare, keys = complete(sketch(nodes=self.daemons), 1)
        nodes = [
            node.model_dump()
            | {"endpoint": self.lines[node.name][0].ends[0].address}
            | settings.get(node.name, {})
            for node in bare.nodes
        ]
        network = bare.replace(nodes=nodes)
        for name, daemon in self.daemons.items():
            daemon.configure(network, encode_key(keys[name]))
            daemon.start(ga=False)
        for daemon in self.daemons.values():
            daemon.wait_until_ready(1, PATIENCE_S)
            daemon.wait_until_ready(len(daemon.query("links")["links"]), PATIENCE_S)
        return network


def _branch(world: Providers, **keys: Any) -> Trial:
    """The second line is renumbered, and then the first dies with its carrier up."""
    office, server = world.add("office", *LINE_DELAYS_MS), world.add("server", 0)
    world.add("bystander", 0)  # a detour that shares the dying line
    network = world.start(office={"endpoint": None, **keys})
    first, second = world.lines["office"]

    def fail() -> None:
        world.router.ip(f"address add 192.0.2.1/24 dev {second.ends[1].device}")
        office.ip(
            "address flush dev eth1",
            "address add 192.0.2.9/24 dev eth1",
            "route add default via 192.0.2.1 metric 2",
        )
        time.sleep(SETTLE_S)
        first.set(up=False)

    return Stream(office, server, network.node("server").addresses[0].partition("/")[0]), fail


def _gateways(world: Providers) -> Trial:
    client, lan = world.add("client", 0), world.rig.namespace("lan")
    lan.ip("link add lan type bridge", "address add 192.168.1.9/24 dev lan", "link set lan up")
    for number, (name, delay_ms) in enumerate(zip(("near", "far"), LINE_DELAYS_MS, strict=True), 1):
        gateway = world.add(name, delay_ms)
        own, port = world.rig.connect(gateway, lan, addressed=False).ends
        lan.ip(f"link set {port.device} master lan")
        gateway.ip(f"address add 192.168.1.{number}/24 dev {own.device}")
        gateway.forward()
        gateway.run("nft", "-f", "-", stdin=_MASQUERADE)
    world.start(near={"subnets": "192.168.1.0/24"}, far={"subnets": "192.168.1.0/24"})
    return Stream(client, lan, "192.168.1.9"), world.daemons["near"].kill


CASES: dict[str, Callable[[Providers], Trial]] = {
    "uplink": lambda world: _branch(world, uplinks=["eth0", "eth1"]),
    "uplink, to a backup": lambda world: _branch(world, uplinks="eth0", backup_uplinks="eth1"),
    "gateway": _gateways,
}


@contextmanager
def _providers() -> Iterator[Providers]:
    with Rig() as rig:
        world = Providers(rig)
        try:
            yield world
        finally:
            for daemon in world.daemons.values():
                daemon.disconnect()


def measure(case: Callable[[Providers], Trial]) -> tuple[float, int]:
    """The longest time without an echo, and the packets lost."""
    with _providers() as world:
        stream, fail = case(world)
        with world.rig.realtime(), stream:
            time.sleep(SETTLE_S)
            since = time.monotonic()
            fail()
            healed_by = time.monotonic() + 1
            wait_until(lambda: stream.flows_after(healed_by), "the flow", PATIENCE_S)
    return stream.longest_gap_s(since), stream.lost


def command(
    rounds: Annotated[int, typer.Option(min=1, max=100, help="Tries for each fault.")] = 3,
    as_json: flags.Json = False,
) -> None:
    """Measure the gap in a flow of 100 packets a second when an uplink or a gateway dies."""
    rows: list[list[Cell]] = []
    for name, case in CASES.items():
        gaps, lost = zip(*(measure(case) for _ in range(rounds)), strict=True)
        rows.append([name, round(statistics.median(gaps), 2), round(max(gaps), 2), max(lost)])
    table = Table("Failover", ["what dies", "median_gap_s", "worst_gap_s", "most_lost"], rows)
    print_document(Document(table.title, [table]), as_json)
