"""Names the causes of trouble, as far as this host can tell them."""

import asyncio
import errno
import socket
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal

from cpnd.config import Network, NodeConfig, split_endpoint
from cpnd.daemon.client import Json
from cpnd.protocol import wire

WATCH_S = 4.5  # longer than the longest pause between two handshakes
WATCH_STEP_S = 0.25
ICMP_WAIT_S = 1.0
MAX_KNOCKS = 64
NOTABLE_LOSS_PERCENT = 2.0

_DIRECT_OVERHEAD_BYTES = (
    wire.FRAME_OVERHEAD + wire.PAYLOAD_OVERHEAD + wire.DUMB_HEADER.size + wire.HOP_BYTES
)
_KNOCK_ERRORS: dict[int | None, str] = {
    errno.ENETUNREACH: "no route: this host, or a router, has none to {remote}",
    errno.EAFNOSUPPORT: "no route: {remote} needs IPv6, which this host lacks",
    errno.EADDRNOTAVAIL: "no route: this host has no address from which to reach {remote}",
    errno.EPERM: "blocked port: this host's firewall forbids sending to {remote}",
    errno.EACCES: "blocked port: a firewall or a route prohibits {remote}",
    errno.EHOSTUNREACH: "no reply: {remote} is off the network, or a firewall rejects it",
    errno.ECONNREFUSED: (
        "closed port: {remote} refuses UDP; cpnd is not running there, or a firewall rejects it"
    ),
}
_TELLING_DROPS = {
    "foreign_source": "came from an address that is not among this node's addresses or subnets",
    "spoofed_source": "came from a member that does not own their source; do all files agree?",
    "no_destination": "were for an address that no node owns",
    "tunnel_loop": "were the tunnel's own: a subnet covers an address that a peer calls from",
    "send_failed": "could not be sent: a firewall forbade it, or there was no route",
    "overload": "were shed, because the forwarder could not keep up",
}

Result = Literal["ok", "warning", "problem"]


def finding(check: str, result: Result, detail: str) -> Json:
    return {"check": check, "result": result, "detail": detail}


async def diagnose(network: Network, own: NodeConfig, snapshot: Callable[[], Json]) -> list[Json]:
    """Watches links that are down for a while: a total may tell of a fault that is long past."""
    before = snapshot()
    deadline = time.monotonic() + WATCH_S
    remotes = {row["remote"] for row in before["links"] if not row["up"] and row["remote"]}
    knocked = sorted(remotes)[:MAX_KNOCKS]
    refusals = dict(zip(knocked, await asyncio.gather(*map(knock, knocked)), strict=True))
    while True:
        after = snapshot()
        links = list(_links(before, after, refusals))
        if all(is_sure for _, is_sure in links) or time.monotonic() > deadline:
            break
        await asyncio.sleep(WATCH_STEP_S)
    found = [*_daemon(after), *check_forwarding(own), *(each for each, _ in links)]
    if not links and len(network.nodes) > 1:
        cause = "this node has none: add a [[link]], or give a node an endpoint"
        found.append(finding("links", "problem", cause))
    for reason, meaning in _TELLING_DROPS.items():
        if count := after["drops"].get(reason):
            found.append(finding("drops", "warning", f"{count} packets ({reason}) {meaning}"))
    return found


async def knock(endpoint: str) -> str | None:
    """Send a peer one byte from a connected socket, which hears the errors that ours ignores."""
    host, port = split_endpoint(endpoint)
    try:
        family, kind, _, _, target = socket.getaddrinfo(
            host, port, type=socket.SOCK_DGRAM, flags=socket.AI_NUMERICHOST
        )[0]
        with socket.socket(family, kind) as sock:
            sock.setblocking(False)
            sock.connect(target)
            sock.send(b"\0")
            for _ in range(round(ICMP_WAIT_S / 0.05)):
                await asyncio.sleep(0.05)
                if code := sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                    raise OSError(code, "")
    except OSError as error:
        known = _KNOCK_ERRORS.get(error.errno)
        return known.format(remote=endpoint) if known else f"cannot send to {endpoint}: {error}"
    return None


def _daemon(state: Json) -> Iterator[Json]:
    status = state["status"]
    yield finding("daemon", "ok", f"running as {status['name']} on {status['interface']}")
    if status["engine"] == "python":
        yield finding("engine", "warning", "the Python engine is far slower than the compiled one")
    for problem in status["problems"]:
        yield finding("host", "warning", problem)
    for warning in status.get("warnings", ()):
        yield finding("files", "warning", warning)
    if count := state["counters"]["internal_errors"]:
        yield finding("daemon", "problem", f"{count} internal errors; the log has the details")
    if count := state["counters"]["interface_repairs"]:
        detail = (
            f"another program has changed {status['interface']}; cpnd repaired it {count} times"
        )
        yield finding("host", "warning", detail)


def check_forwarding(own: NodeConfig) -> Iterator[Json]:
    """Only a node with subnets needs the kernel to forward. Relaying does not."""
    for version, key in (4, "net.ipv4.ip_forward"), (6, "net.ipv6.conf.all.forwarding"):
        if subnets := [each for each in own.subnets if (":" in each) == (version == 6)]:
            try:
                is_on = Path("/proc/sys", *key.split(".")).read_text().strip() != "0"
            except OSError:
                continue
            off = f"IP forwarding is off, so {subnets[0]} is cut off; run `sysctl -w {key}=1`"
            detail = f"IPv{version} forwarding is on" if is_on else off
            yield finding("forwarding", "ok" if is_on else "problem", detail)


def _links(
    before: Json, after: Json, refusals: dict[str, str | None]
) -> Iterator[tuple[Json, bool]]:
    """A finding for each link, and whether more watching could not change it."""
    earlier = {(row["peer"], row["number"]): row for row in before["links"]}
    drops = {reason for reason, n in after["drops"].items() if n > before["drops"].get(reason, 0)}
    for row in after["links"]:
        name = f"link {row['peer']}" + (f"#{row['number']}" if row["number"] else "")
        if row["up"]:
            yield finding(name, *_judge_live_link(row, after["status"]["mtu"])), True
            continue
        old = earlier.get((row["peer"], row["number"]), row)
        cause = _evident_cause(old, row) or refusals.get(row["remote"])
        yield finding(name, "problem", cause or _silence(row, drops)), bool(cause)


def _judge_live_link(row: Json, tunnel_mtu: int) -> tuple[Result, str]:
    outer_bytes = wire.outer_bytes(split_endpoint(row["remote"])[0])
    needed = tunnel_mtu + _DIRECT_OVERHEAD_BYTES + outer_bytes
    if row["mtu"] < needed and row["mtu_is_settled"]:
        return "warning", (
            f"small MTU: only {row['mtu']} bytes pass and a full packet needs {needed}, "
            "so large ones go in fragments; a lower `mtu` in the network file may avoid that"
        )
    if row["loss_percent"] >= NOTABLE_LOSS_PERCENT:
        return "warning", f"up, but it loses {row['loss_percent']:.1f}% of its packets"
    return "ok", f"up, {row['delay_ms']:.2f} ms to {row['remote']}"


def _evident_cause(old: Json, row: Json) -> str | None:
    peer = row["peer"]
    if row["held_down"]:
        return f"held down for a while, because it has failed {row['failures']} times"
    if row["rejected_handshakes"] > old["rejected_handshakes"]:
        return (
            f"wrong key: {peer}'s handshakes arrive and fail; in both hosts' files, compare "
            "both nodes' public_key with what `cpnctl status` shows on that node"
        )
    if row["initiations_heard"] > old["initiations_heard"] + 1:
        return f"one way only: {peer} is heard but does not hear this host; check its firewall"
    return None


def _silence(row: Json, drops: set[str]) -> str:
    peer, port = row["peer"], (row["local"] or "").rpartition(":")[2]
    if row["received_bytes"] and (row["heard_s_ago"] or WATCH_S) < WATCH_S:
        return f"one way only: {peer} was just heard, but does not answer; check its firewall"
    if "handshake_from_stranger" in drops:
        hint = "a node calls on a link that this file lacks, so compare ids and links in both files"
    elif "handshake_authentication" in drops:
        hint = "some handshakes fail, so compare `cipher` and the keys in both files"
    else:
        hint = (
            f"a firewall may drop UDP there, or to port {port} here; "
            f"or {peer} is down, or its file lacks this link or has another key for it"
        )
    if row["remote"] is None:
        return f"no address for {peer}, which has not called: {hint}"
    return f"no reply from {row['remote']}: {hint}"
