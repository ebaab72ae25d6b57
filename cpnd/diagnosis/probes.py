"""Tries the exit and the gateways with real packets, as any program here would send them."""

import asyncio
import contextlib
import os
import socket
import struct
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from ipaddress import ip_address, ip_network
from typing import Literal

from cpnd.access.reading import may
from cpnd.common.background import in_thread
from cpnd.config import Network, NodeConfig, Prefix
from cpnd.daemon.client import Json
from cpnd.diagnosis import finding
from cpnd.host.dns import LOOKUPS
from cpnd.host.guard.split import Split
from cpnd.host.guard.survey import PRIVATE
from cpnd.host.nat import TRACE_PORT
from cpnd.host.routes import Host, in_order, within
from cpnd.host.rtnetlink import FAMILIES

ROUNDS = 5  # of a second each: a gateway takes three to find that an address has no host
STEPS = 20
MAX_SUBNETS = 8

# These are for documentation (RFC 5737, 3849), so only routers answer, and no stranger is troubled.
NOBODY = {4: ("203.0.113.254", "198.51.100.254", "192.0.2.254"), 6: ("2001:db8:ffff::1",)}
_FIRST_TTLS = 64, 128, 255  # an answer that still has one is from the tunnel's far end itself
_ASK_ROOT = bytes.fromhex("0100 0001 0000 0000 0000 00 0006 0001")  # DNS, less its id: ". SOA"
# From linux/in.h, in6.h and errqueue.h: the level, and the options for errors and for their TTL.
_OPTIONS = {4: (socket.IPPROTO_IP, 11, 12), 6: (socket.IPPROTO_IPV6, 25, socket.IPV6_RECVHOPLIMIT)}
_TTL = {4: socket.IP_TTL, 6: socket.IPV6_UNICAST_HOPS}
_ERROR = struct.Struct("5xBB9x")  # ICMP's type and code; the sender's socket address follows

Sign = Literal["beyond", "no host", "itself", "refused", "no path"]

_SIGNS: dict[tuple[int, int, int], Sign] = {
    (4, 3, 1): "no host",
    (6, 1, 3): "no host",
    (4, 3, 3): "itself",
    (6, 1, 4): "itself",
}


class _Prober:
    def __init__(self, version: int) -> None:
        self._version, self.heard = version, dict[Sign, set[Host]]()
        self._socket = socket.socket(FAMILIES[version], socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        level, *options = _OPTIONS[version]
        for option in options:
            self._socket.setsockopt(level, option, 1)

    async def run(self, rounds: Iterable[Sequence[tuple[Host, int]]]) -> dict[Sign, set[Host]]:
        """Each round has targets with their TTLs. Returns who has given each sign."""
        with self._socket:
            for probes in rounds:
                for target, ttl in probes:
                    self._send(target, ttl)
                for _ in range(STEPS):
                    await asyncio.sleep(1 / STEPS)
                    self._listen()
                    is_all_its_own = self.heard.get("itself", set()) >= {h for h, _ in probes}
                    if self.heard.keys() & {"beyond", "refused", "no host"} or is_all_its_own:
                        return self.heard
        return self.heard

    def _send(self, target: Host, ttl: int) -> None:
        self._socket.setsockopt(_OPTIONS[self._version][0], _TTL[self._version], ttl)
        for _ in range(ROUNDS):  # a send may report an earlier probe's answer instead
            with contextlib.suppress(OSError):
                self._socket.sendto(b"\0", (str(target), TRACE_PORT))
                return

    def _listen(self) -> None:
        with contextlib.suppress(OSError):
            for _ in range(64):
                _, ancillary, _, target = self._socket.recvmsg(1, 256, socket.MSG_ERRQUEUE)
                ttl, error = sorted((data for _, _, data in ancillary), key=len)
                address = error[_ERROR.size :]
                sender = ip_address(address[4:8] if self._version == 4 else address[8:24])
                kind, code = _ERROR.unpack_from(error)
                sign: Sign = _SIGNS.get((self._version, kind, code), "refused")
                is_target = sender == ip_address(target[0])
                if struct.unpack("i", ttl)[0] not in _FIRST_TTLS:
                    sign = "beyond"
                elif sign == "no host" and is_target:  # our own daemon's word
                    sign = "no path"
                elif sign == "itself" and not is_target:
                    sign = "refused"
                self.heard.setdefault(sign, set()).add(sender)


async def check_exit(
    own: NodeConfig, split: Split, endpoints: Iterable[Host], paused_s: int
) -> list[Json]:
    """`endpoints` are the peers', which answer where a provider's routers do not."""
    if not own.use_exit:
        return []
    if paused_s:
        detail = (
            f"paused: Internet traffic leaves outside for {paused_s} s, or until `cpnctl pause 0`"
        )
        return [finding("exit", "warning", detail)]
    names = " or ".join(own.use_exit)
    versions = sorted({each.version for each in split.tunnel.addresses} or {4})
    peers = _past_the_exit(split, endpoints)
    *found, has_lookups = await asyncio.gather(
        *(_try_exit(version, names, split, peers) for version in versions),
        _answers_lookups(versions[0]),
    )
    detail = f"the name server of {names} answers"
    if not has_lookups:
        detail = f"no answer from the name server of {names}; has it one, and is it upgraded?"
    results = [each for each in found if isinstance(each, dict)]
    return [*results, finding("lookups", "ok" if has_lookups else "warning", detail)]


def _past_the_exit(split: Split, hosts: Iterable[Host]) -> list[Host]:
    prefixes = [ip_network(each) for each in hosts]
    others = within(prefixes, [*split.inside, *split.outside, *PRIVATE])
    return [each.network_address for each in prefixes if each not in others]


async def _try_exit(version: int, names: str, split: Split, endpoints: list[Host]) -> Json:
    nobody = _past_the_exit(split, map(ip_address, NOBODY[version]))[:1]
    peers = [each for each in endpoints if each.version == version]
    heard = await _Prober(version).run(
        [*((each, 2 + turn) for each in nobody), *((each, 64) for each in peers[turn : turn + 1])]
        for turn in range(ROUNDS)
    )
    if senders := heard.get("beyond"):
        return finding(
            "exit", "ok", f"IPv{version} passes {names}: {senders.pop()} answered beyond"
        )
    if "refused" in heard and version == 6:
        return finding("exit", "warning", f"{names} refuses IPv6, so programs fall back to IPv4")
    if "refused" in heard or "no host" in heard:
        detail = f"{names} refuses IPv{version}, or has no route; run `cpnctl doctor` there"
    elif "no path" in heard:
        detail = f"no path to {names}; until there is one, the Internet is blocked"
    else:
        detail = f"nothing answers over IPv{version} from beyond {names}; run `cpnctl doctor` there"
    return finding("exit", "problem", detail)


async def _answers_lookups(version: int) -> bool:
    with socket.socket(FAMILIES[version], socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as sock:
        for _ in range(2):
            with contextlib.suppress(OSError):
                sock.connect((str(LOOKUPS[version]), 53))
                sock.send(os.urandom(2) + _ASK_ROOT)
                async with asyncio.timeout(1):
                    return bool(await asyncio.get_running_loop().sock_recv(sock, 512))
    return False


async def check_gateways(network: Network, split: Split) -> list[Json]:
    versions = {each.version for each in (*split.tunnel.addresses, *split.tunnel.own_subnets)}
    subnets = [each for each in split.tunnel.subnets & split.inside if each.version in versions]
    subnets.sort(key=in_order)
    found = await asyncio.gather(*(_try_subnet(network, split, s) for s in subnets[:MAX_SUBNETS]))
    if rest := len(subnets[MAX_SUBNETS:]):
        found.append(finding("subnets", "warning", f"{rest} more were not tried"))
    return found


def _targets(subnet: Prefix, split: Split) -> Iterator[Host]:
    """Routers are at the ends, and a free address in the middle draws an answer of the gateway."""
    size = subnet.num_addresses
    for at in {0, size - 1} if size <= 2 else {1, 2, size // 2, size - 2}:
        inner = [each for each in split.outside if each.prefixlen > subnet.prefixlen]
        if not within([ip_network(subnet[at])], inner):
            yield subnet[at]


async def _try_subnet(network: Network, split: Split, subnet: Prefix) -> Json:
    name = f"subnet {subnet}"
    gateways = " or ".join(node.name for node in network.nodes if subnet in node.prefixes)
    probes = [(each, 64) for each in _targets(subnet, split)]
    if network.rules and (source := split.source(subnet.version, ())):
        allowed = partial(may, network, str(source), protocol=socket.IPPROTO_UDP, port=TRACE_PORT)
        probes = await in_thread(lambda: [p for p in probes if allowed(str(p[0]))["allowed"]])
        if not probes:
            return finding(name, "warning", "not tried: no access rule allows doctor's probes")
    heard = await _Prober(subnet.version).run([probes] * ROUNDS)
    if hosts := [each for each in heard.get("beyond", ()) if each in subnet]:
        return finding(name, "ok", f"{hosts[0]} answered through {gateways}")
    if routers := heard.get("beyond"):
        return finding(
            name, "warning", f"only a router beyond {gateways} answered, {routers.pop()}"
        )
    if "no host" in heard:
        return finding(name, "ok", f"{gateways} forwards to it; no host there answered")
    if len(heard.get("itself", ())) == len(probes) > 0:
        return finding(name, "ok", f"{gateways} has these addresses itself, and answers")
    if "refused" in heard:
        return finding(name, "problem", f"{gateways} refuses it; run `cpnctl doctor` there")
    if "no path" in heard:
        return finding(name, "warning", f"no path to {gateways}")
    return finding(name, "warning", f"nothing answers beyond {gateways}; run `cpnctl doctor` there")
