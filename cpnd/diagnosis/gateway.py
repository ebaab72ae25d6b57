"""Whether this host, as a gateway or an exit, passes on a packet that comes out of the tunnel."""

import asyncio
import contextlib
import re
import socket
from collections.abc import Callable, Iterator
from functools import partial
from ipaddress import ip_address
from pathlib import Path

from cpnd.common.background import in_thread
from cpnd.daemon.client import Json
from cpnd.diagnosis import Result, finding
from cpnd.diagnosis.probes import MAX_SUBNETS, NOBODY
from cpnd.host.guard import ROUTE_ADVICE, Guard, Outcome, nft, switches
from cpnd.host.guard.ruleset import PROBE, PROBE_COUNTER
from cpnd.host.holder import TABLE_PREFIX
from cpnd.host.netlink import Netlink
from cpnd.host.routes import Host, Tunnel, in_order, of_family
from cpnd.host.rtnetlink import FAMILIES
from cpnd.protocol.endtoend.icmp import ip_packet

WAITS_S = 0.02, 0.1, 0.5

_CHAIN = re.compile(r"^table (\w+) (\S+) \{$|^\tchain (\S+) \{\n.* hook forward (.*)", re.M)
_LEGACY_TABLES = {4: "ip_tables_names", 6: "ip6_tables_names"}


async def check_forwarding(
    guard: Guard, outcome: Outcome, write_packet: Callable[[bytes], None]
) -> list[Json]:
    """cpnd's own table counts the packet after all forward chains, and drops it there."""
    assert outcome.split is not None
    tunnel, found = outcome.split.tunnel, []
    if tunnel.is_exit and not tunnel.users:
        found.append(finding("forwarding", "warning", "not tried: no node has this as its exit"))
    held = {host for hosts in outcome.hosts.values() for host in hosts}
    for what, source, target in _trials(tunnel, held):
        version, is_lost = target.version, any(target in each for each in outcome.lans.lost)
        if not switches.read(key := switches.FORWARDING[version]):
            off = f"IP forwarding is off, so {what} is cut off: set net.{key.replace('/', '.')}=1"
            found.append(finding("forwarding", "problem", off))
        elif is_lost or not await in_thread(partial(_has_route, target, guard.marks.outside)):
            result: Result = "warning" if is_lost or what == "the IPv6 Internet" else "problem"
            detail = f"this host has no route to {what}" + f"; {ROUTE_ADVICE}" * is_lost
            found.append(finding("forwarding", result, detail))
        elif not outcome.has_firewall:
            found.append(
                finding("forwarding", "warning", f"{what} was not tried, without nftables")
            )
        elif await _passes(guard, partial(write_packet, _ping(source, target))):
            detail = f"IPv{version} forwarding is on, and a packet for {what} passed the firewall"
            found.append(finding("forwarding", "ok", detail))
        else:
            found.append(await in_thread(partial(_blame, guard.interface, what, version)))
    return found


def _trials(tunnel: Tunnel, held: set[Host]) -> Iterator[tuple[str, Host, Host]]:
    """What each is for, with a member's address, and one beyond this host."""
    for version in FAMILIES:
        users = of_family(version, tunnel.users & tunnel.members)
        if tunnel.is_exit and users and any(host.version == version for host in held):
            source = min(users, key=in_order).network_address
            yield f"the IPv{version} Internet", source, ip_address(NOBODY[version][0])
    for subnet in sorted(tunnel.own_subnets, key=in_order)[:MAX_SUBNETS]:
        middle = subnet.num_addresses // 2
        targets = [subnet[at] for at in (middle, max(0, middle - 1)) if subnet[at] not in held]
        if (members := of_family(subnet.version, tunnel.members)) and targets:
            yield str(subnet), min(members, key=in_order).network_address, targets[0]


def _ping(source: Host, target: Host) -> bytes:
    protocol, kind = (
        (socket.IPPROTO_ICMP, 8) if source.version == 4 else (socket.IPPROTO_ICMPV6, 128)
    )
    return ip_packet(source.packed, target.packed, protocol, bytes([kind]) + bytes(7) + PROBE)


def _has_route(target: Host, mark: int) -> bool:
    with contextlib.closing(Netlink()) as netlink:
        return bool(netlink.way_out(target, None, mark))


async def _passes(guard: Guard, send: Callable[[], None]) -> bool:
    count = partial(guard.table.count, PROBE_COUNTER)
    for wait_s in WAITS_S:
        with contextlib.suppress(OSError):
            before = await in_thread(count)
            send()
            await asyncio.sleep(wait_s)
            if await in_thread(count) > before:
                return True
    return False


def _blame(interface: str, what: str, version: int) -> Json:
    listing = ""
    with contextlib.suppress(OSError):
        listing = nft.run("--terse", "list", "ruleset")[0]
    chains, table = {}, ("", "")
    for family, name, chain, rest in _CHAIN.findall(listing):
        table = (family, name) if family else table
        is_ours = table[1].startswith(TABLE_PREFIX)
        if chain and not is_ours and table[0] in ("inet", "ip" if version == 4 else "ip6"):
            chains[f"chain {chain} of table {' '.join(table)}"] = "policy drop" in rest
    with contextlib.suppress(OSError):
        if Path("/proc/thread-self/net", _LEGACY_TABLES[version]).read_text():
            chains["chain FORWARD of iptables-legacy"] = False
    suspects = [name for name in chains if chains[name]] or list(chains) or ["the host's firewall"]
    advice = f"accept what enters or leaves by {interface} there"
    if "DOCKER-USER" in listing:
        program = "iptables" if version == 4 else "ip6tables"
        rules = (f"`{program} -I DOCKER-USER -{way} {interface} -j ACCEPT`" for way in "io")
        advice = f"beside Docker, run {' and '.join(rules)}"
    detail = f"{' or '.join(suspects)} dropped a ping from the tunnel to {what}; {advice}"
    return finding("forwarding", "problem", detail)
