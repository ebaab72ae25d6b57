"""cpnlab bench reach: links over TCP, and WireGuard devices beside wireguard-go at both ends."""

import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Annotated, Any

import typer

from cpnd.devices.profile import profile, with_private_key
from cpnd.keys import encode_key
from cpnlab import flags
from cpnlab.benchmarks.forwarding import loads, peers
from cpnlab.benchmarks.forwarding.tunnels import Tunnel, on_veth
from cpnlab.generate import complete
from cpnlab.lines import Shape
from cpnlab.netns import Namespace, Process, Rig, wait_until
from cpnlab.netns.daemon import Daemon
from cpnlab.netns.loads.stream import Stream
from cpnlab.netns.wireguard import wireguard_device
from cpnlab.networks import sketch
from cpnlab.report.document import Cell, Document, Table
from cpnlab.report.terminal import print_document

EXAMPLE = "sudo cpnlab bench reach --rounds 3"
PATIENCE_S = 60
WARM_UP_S = 3
MODEM = Shape(delay_ms=15, rate_mbps=10, queue_ms=600, remote_queue=True)
_CLEAN = Shape()
_NO_UDP = """
table inet hotel {
    chain leaving { type filter hook output priority filter; oifname "eth0" meta l4proto udp drop; }
}
"""

Figures = dict[str, float]


def command(
    seconds: Annotated[int, typer.Option(min=2, max=50, help="The length of each load.")] = 10,
    rounds: Annotated[int, typer.Option(min=1, max=100, help="Tries for each case.")] = 3,
    only: Annotated[str, typer.Option(help="Run the cases whose names hold this.")] = "",
    as_json: flags.Json = False,
) -> None:
    """Measure links over TCP, and a gateway's speed for a device. It needs wireguard-go."""
    cases: dict[str, Callable[[int], Figures]] = {
        "TCP link, clean": partial(clean_link, None),
        "TLS link, clean": partial(clean_link, 443),
        "TCP link, modem": behind_modem,
        "device to cpnd": device,
        "device to wireguard-go": two_devices,
    }
    rows: list[list[Cell]] = []
    for name in (each for each in cases if only.lower() in each.lower()):
        runs = [cases[name](seconds) for _ in range(rounds)]
        for figure in runs[0]:
            values = [run[figure] for run in runs]
            rows.append(
                [name, figure, *(round(f(values), 2) for f in (statistics.median, min, max))]
            )
    table = Table("Reaching nodes", ["case", "figure", "median", "least", "most"], rows)
    print_document(Document(table.title, [table]), as_json)


class Pair:
    """A client and a server on one line. The server's cpnd runs."""

    def __init__(self, rig: Rig, shape: Shape, client: dict[str, Any], **server: Any) -> None:
        self.client, self.server = rig.namespace("client"), rig.namespace("server")
        line = rig.connect(self.client, self.server, shape)
        network, self.keys = complete(sketch(nodes=["client", "server"]), 1)
        changes = {"endpoint": None} | client, {"endpoint": line.ends[1].address} | server
        nodes = [n.model_dump() | more for n, more in zip(network.nodes, changes, strict=True)]
        self.network = network.replace(nodes=nodes)
        address = network.node("server").addresses[0].partition("/")[0]
        self.daemons: list[Process] = []
        self.tunnel = Tunnel(self.client, self.server, address, self.daemons)
        self.start("server", self.server)

    def start(self, name: str, host: Namespace) -> Daemon:
        daemon = Daemon(name, host, ())
        daemon.configure(self.network, encode_key(self.keys[name]))
        daemon.start(ga=False)
        daemon.wait_until_ready(0, PATIENCE_S)
        self.daemons += host.processes[-1:]
        return daemon


def _use_cubic(host: Namespace, device: str) -> None:
    """As most hosts do. By route, as a namespace may take only what the machine allows."""
    for route in host.run("ip", "-4", "route", "show", "dev", device).stdout.splitlines():
        host.ip(f"route change {route.replace('linkdown', '')} dev {device} congctl cubic")


@contextmanager
def _without_udp(shape: Shape, port: int | None) -> Iterator[tuple[Pair, Daemon, float]]:
    """Also gives the seconds from the client's start to its first answer."""
    with Rig() as rig:
        pair = Pair(rig, shape, {}, tcp_port=port)
        pair.client.run("nft", "-f", "-", stdin=_NO_UDP)
        for host in pair.client, pair.server:
            _use_cubic(host, "eth0")
        started = time.monotonic()
        daemon = pair.start("client", pair.client)
        pair.tunnel.client.await_contact(pair.tunnel.address)
        first_s = time.monotonic() - started
        with nullcontext() if shape is _CLEAN else rig.realtime():
            yield pair, daemon, first_s


def clean_link(port: int | None, seconds: int) -> Figures:
    with _without_udp(_CLEAN, port) as (pair, daemon, first_s):
        figures = {"first_answer_s": first_s, **_speeds(pair.tunnel, seconds)}

        def is_on_udp() -> bool:
            return [row["transport"] for row in daemon.query("links")["links"] if row["up"]] == [
                "udp"
            ]

        with Stream(pair.client, pair.server, pair.tunnel.address) as stream:
            pair.client.run("nft", "flush", "ruleset")
            opened = time.monotonic()
            wait_until(is_on_udp, "UDP to take over", PATIENCE_S)
            figures["back_on_udp_s"] = time.monotonic() - opened
            time.sleep(1)
        return figures | {"lost_going_back": stream.lost}


def behind_modem(seconds: int) -> Figures:
    with _without_udp(MODEM, None) as (pair, _, _):
        with Stream(pair.client, pair.server, pair.tunnel.address) as call:
            upload = loads.tcp(pair.tunnel, WARM_UP_S + seconds)
        since = call.sent_at[0] + WARM_UP_S
        trips = [
            at - call.sent_at[n] for n, at in call.echoed_at.items() if call.sent_at[n] > since
        ]
        return {
            "upload_mbps": 1000 * upload.gbps,
            "call_round_trip_p95_ms": 1000 * statistics.quantiles(trips, n=20)[-1],
            "call_lost": call.lost,
        }


def device(seconds: int) -> Figures:
    with Rig() as rig:
        pair = Pair(rig, _CLEAN, {"wireguard_gateway": "server"})
        text = profile(pair.network, pair.network.node("client"))
        with wireguard_device(pair.client, with_private_key(text, pair.keys["client"])):
            pair.daemons += pair.client.processes[-1:]
            return _speeds(pair.tunnel, seconds)


def two_devices(seconds: int) -> Figures:
    with on_veth(peers.wireguard_go, 2) as tunnel:
        return _speeds(tunnel, seconds)


def _speeds(tunnel: Tunnel, seconds: int) -> Figures:
    tunnel.client.await_contact(tunnel.address)
    route = tunnel.client.run("ip", "route", "get", tunnel.address).stdout.split()
    back = Tunnel(tunnel.server, tunnel.client, route[route.index("src") + 1])
    ping_ms, up, down = loads.ping_ms(tunnel), loads.tcp(tunnel, seconds), loads.tcp(back, seconds)
    return {
        "ping_ms": ping_ms,
        "up_mbps": 1000 * up.gbps,
        "down_mbps": 1000 * down.gbps,
        "up_cpu_s_per_gbit": up.cpu_s_per_gbit,  # of both ends' daemons
    }
