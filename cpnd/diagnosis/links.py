"""Why a link is down, or works badly."""

import asyncio
import errno
import socket
import time
from collections.abc import Callable, Iterator

from cpnd.common.logs import link_name
from cpnd.config import split_endpoint
from cpnd.daemon.client import Json
from cpnd.diagnosis import Result, finding
from cpnd.engine import wire
from cpnd.host.forwarder.sockets import set_mark

WATCH_S = 4.5  # longer than the longest pause between two handshakes
WATCH_STEP_S = 0.25
ICMP_WAIT_S = 1.0
MAX_KNOCKS = 64
NOTABLE_LOSS_PERCENT = 2.0

_DIRECT_OVERHEAD_BYTES = (
    wire.FRAME_OVERHEAD + wire.PAYLOAD_OVERHEAD + wire.DUMB_HEADER.size + wire.HOP_BYTES
)
_HANDSHAKE_DROPS = ("handshake_from_stranger", "handshake_authentication")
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


async def check_links(snapshot: Callable[[], Json], mark_of: Callable[[Json], int]) -> list[Json]:
    """Watches links that are down for a while: a total may tell of a fault that is long past."""
    before = snapshot()
    deadline = time.monotonic() + WATCH_S
    down = [row for row in before["links"] if not (row["up"] or row["direct"] or row["away"])]
    down = [row for row in down if row["remote"] and row["transport"] == "udp"]
    knocks = {link_name(row): knock(row["remote"], mark_of(row)) for row in down[:MAX_KNOCKS]}
    refusals = dict(zip(knocks, await asyncio.gather(*knocks.values()), strict=True))
    while True:
        links = list(_links(before, snapshot(), refusals))
        if all(is_sure for _, is_sure in links) or time.monotonic() > deadline:
            return [each for each, _ in links]
        await asyncio.sleep(WATCH_STEP_S)


async def knock(endpoint: str, mark: int) -> str | None:
    """Send a peer one byte from a connected socket, which hears the errors that ours ignores."""
    host, port = split_endpoint(endpoint)
    try:
        family, kind, _, _, target = socket.getaddrinfo(
            host, port, type=socket.SOCK_DGRAM, flags=socket.AI_NUMERICHOST
        )[0]
        with socket.socket(family, kind) as sock:
            sock.setblocking(False)
            set_mark(sock, mark)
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


def _links(
    before: Json, after: Json, refusals: dict[str, str | None]
) -> Iterator[tuple[Json, bool]]:
    """A finding for each link, and whether more watching could not change it."""
    earlier = {(row["peer"], row["number"]): row for row in before["links"]}
    drops = {reason for reason, n in after["drops"].items() if n > before["drops"].get(reason, 0)}
    by_tcp = {row["peer"] for row in after["links"] if row["up"] and row["transport"] == "tcp"}
    for row in after["links"]:
        name = f"link {link_name(row)}"
        if row["up"]:
            yield finding(name, *_judge_live_link(row, after["status"]["mtu"])), True
            continue
        if row["direct"] or row["transport"] == "tcp":  # it is being sought, or is on its way out
            continue
        if row["peer"] in by_tcp:
            yield finding(name, "warning", "UDP does not pass, so a link over TCP stands in"), True
            continue
        old = earlier.get((row["peer"], row["number"]), row)
        cause = (
            _uplink_fault(row, after) or _evident_cause(old, row) or refusals.get(link_name(row))
        )
        if row["away"] and not (cause or _is_heard(row)) and drops.isdisjoint(_HANDSHAKE_DROPS):
            yield finding(name, *_absence(row, drops)), False
        else:
            tcp = f". Over TCP: {row['tcp_failure']}" if row["tcp_failure"] else ""
            yield finding(name, "problem", (cause or _silence(row, drops)) + tcp), bool(cause)


def _absence(row: Json, drops: set[str]) -> tuple[Result, str]:
    if row["last_seen"] is None:
        return "warning", f"away, and not yet seen. If it is on: {_silence(row, drops)}"
    return "ok", f"away; last seen {time.strftime('%F %R %Z', time.localtime(row['last_seen']))}"


def _is_heard(row: Json) -> bool:
    return bool(row["received_bytes"] and (row["heard_s_ago"] or WATCH_S) < WATCH_S)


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


def _uplink_fault(row: Json, state: Json) -> str | None:
    problems: list[str] = state["status"]["problems"]
    return next((each for each in problems if each.startswith(f"uplink {row['uplink']} ")), None)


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
    if _is_heard(row):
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
    if row["uplink"]:
        return f"no reply from {row['remote']} by {row['uplink']}: that line is down, or {hint}"
    return f"no reply from {row['remote']}: {hint}"
