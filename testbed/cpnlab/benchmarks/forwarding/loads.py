"""Traffic through a tunnel, from iperf3 and ping."""

import json
import re
import statistics
from pathlib import Path
from typing import Any, NamedTuple

from cpnlab.benchmarks.forwarding.tunnels import Tunnel
from cpnlab.netns import LabError, wait_until

UDP_BYTES = 1024
PINGS = 50
PING_INTERVAL_S = 0.02
SOCKET_BYTES = 4 << 20
# A flood takes CPU from the tunnel and can choke it, so each also gets a rate near its own limit.
PACED_FACTOR = 1.5


class Stream(NamedTuple):
    gbps: float
    cpu_s_per_gbit: float


class Datagrams(NamedTuple):
    pps: float
    cpu_us_each: float


def ping_ms(tunnel: Tunnel) -> float:
    done = tunnel.client.run("ping", "-n", "-c", PINGS, "-i", PING_INTERVAL_S, tunnel.address)
    return statistics.median(float(ms) for ms in re.findall(r"=([\d.]+) ms", done.stdout))


def tcp(tunnel: Tunnel, seconds: int, streams: int = 1, control: str = "cubic") -> Stream:
    before = tunnel.cpu_s()
    received = _iperf(tunnel, seconds, "--parallel", streams, "--congestion", control)
    gbit = max(received["bytes"], 1) * 8 / 1e9
    return Stream(gbit / received["seconds"], (tunnel.cpu_s() - before) / gbit)


def udp(tunnel: Tunnel, seconds: int, size: int = UDP_BYTES) -> Datagrams:
    flooded = _delivered(tunnel, seconds, size, 0)
    return max(flooded, _delivered(tunnel, seconds, size, PACED_FACTOR * flooded.pps))


def _delivered(tunnel: Tunnel, seconds: int, size: int, offered_pps: float) -> Datagrams:
    limits = (int(Path(f"/proc/sys/net/core/{way}mem_max").read_text()) for way in "rw")
    rate = round(offered_pps * size * 8)
    options = "-u", "-l", size, "-b", rate, "-w", min(SOCKET_BYTES, *limits)
    before = tunnel.cpu_s()
    received = _iperf(tunnel, seconds, *options)
    count = max(received["bytes"] / size, 1)
    return Datagrams(count / received["seconds"], 1e6 * (tunnel.cpu_s() - before) / count)


def _iperf(tunnel: Tunnel, seconds: int, *options: str | int) -> dict[str, Any]:
    """What the server received."""
    server = tunnel.server.spawn("iperf3", "--server", "--one-off", "--forceflush")
    try:
        wait_until(lambda: "listening" in server.output(), "iperf3 to listen")
        command = "iperf3", "--json", "--client", tunnel.address, "--time", seconds, *options
        report = json.loads(tunnel.client.run(*command, check=False, timeout_s=seconds + 60).stdout)
    finally:
        server.stop()
    if "error" in report:
        raise LabError(f"iperf3: {report['error']}")
    return dict(report["end"]["sum_received"])
