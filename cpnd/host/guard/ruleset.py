"""Writes one daemon's nftables table. It only ever refuses: the host's own chains still apply.

A line with IP in it stands for one rule for each family, with that family's sets. A plain mesh gets
no rule that needs connection tracking.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address, ip_network

from cpnd.config import Prefix
from cpnd.host.dns import LOOKUPS
from cpnd.host.guard.lans import Lans
from cpnd.host.guard.split import Split
from cpnd.host.guard.survey import PRIVATE, Survey
from cpnd.host.marks import GROUPS, MARK_MASK, Marks, Tables
from cpnd.host.nat import TRACE_PORT
from cpnd.host.routes import Host, in_order, of_family, spans, within
from cpnd.host.rtnetlink import FAMILIES

PROBE, PROBE_COUNTER = b"cpnd:probe", "probes"

_NOT_THE_INTERNET = [
    *PRIVATE,
    *map(ip_network, ("0.0.0.0/8", "127.0.0.0/8", "192.0.0.0/24", "224.0.0.0/3")),
    *map(ip_network, ("::/64", "64:ff9b:1::/48", "100::/64", "fec0::/10", "ff00::/8")),
]
_LINK_LOCAL = ip_network("fe80::/10")
_IP, _HEADERS = {4: "ip", 6: "ip6"}, {4: 40, 6: 60}  # of IP and TCP, in bytes
_LOOKUP = "meta l4proto { tcp, udp } th dport 53"
_DISCOVERY = "icmpv6 type { 133-137 } ip6 hoplimit 255"
_REFUSE = "meta l4proto tcp reject with tcp reset", "reject with icmpx admin-prohibited"

Lines = Iterator[str]


@dataclass(frozen=True)
class Ruleset:
    interface: str
    marks: Marks
    split: Split
    survey: Survey
    is_running: bool = False
    is_paused: bool = False
    ports: Sequence[int] = ()
    lans: Lans = field(default_factory=Lans)
    uplinks: Mapping[int, Sequence[Host]] = field(default_factory=dict)  # addresses, by their mark
    name_servers: Sequence[Host] = ()  # the host's, with the likeliest to work first
    only_ours: Sequence[int] = ()  # the IP versions that the host forwards for cpnd alone
    unserved: Sequence[int] = ()  # those in which an exit cannot reach the Internet

    def text(self) -> str:
        """`fill` completes it."""
        chains = dict(self._chains())
        rules = "\n".join(
            f"chain {name} {{\n" + "".join(f"  {rule}\n" for rule in _per_family(lines)) + "}"
            for name, lines in chains.items()
        )
        used = set(re.findall(r"@(\w+)", rules))
        return "\n".join([*self._sets(used), f"counter {PROBE_COUNTER} {{}}", rules])

    @staticmethod
    def fill(text: str, ports: Iterable[int], pause_s: float) -> str:
        """Add what is true only at this moment, and so is no reason to write the table again."""
        servers = _set("servers", "inet_service", map(str, sorted(ports)), "")
        families = [f"ipv{v} timeout {round(1000 * pause_s) + 1}ms" for v in FAMILIES if pause_s]
        return "\n".join([servers, _set("paused", "nf_proto", families, "flags timeout;"), text])

    # Sets

    def _sets(self, used: set[str]) -> Lines:
        split, tunnel = self.split, self.split.tunnel
        own, outside = tunnel.own_hosts, split.outside | split.elsewhere
        attached = {route.prefix for route in split.attached}
        held = {ip_network(each.address.ip) for each in self.survey.addresses}
        # Until the daemon has seen the host's networks, only members' own addresses are surely so.
        overlay = tunnel.overlay - outside if self.is_running else set()
        sets: dict[str, tuple[Iterable[Prefix], Iterable[Prefix]]] = {
            "inside": (split.inside, outside),
            "outside": (outside, split.inside - outside),
            "members": ({*overlay, *tunnel.members, *own - held}, outside | tunnel.subnets),
            "addresses": (own - held, ()),
            "announced": (tunnel.own_subnets, tunnel.subnets),
            "mine": ({*own, *tunnel.own_subnets}, tunnel.subnets),
            # Members reach these through a gateway, and so from outside.
            "lans": (self._lans_of_others(attached, held), ()),
            "users": (tunnel.users, ()),
            "confined": (self.lans.confined, ()),
            "private": ({*_NOT_THE_INTERNET, *attached}, held - within(held, _NOT_THE_INTERNET)),
            "watched": self._watched(outside),
        }
        for name, (chosen, but) in sets.items():
            for version, kind in (4, IPv4Address), (6, IPv6Address):
                if f"{name}{version}" in used:
                    runs = spans(of_family(version, chosen), of_family(version, but))
                    elements = (f"{kind(first)}-{kind(last)}" for first, last in runs)
                    yield _set(f"{name}{version}", f"ipv{version}_addr", elements)

    def _lans_of_others(self, attached: set[Prefix], held: set[Prefix]) -> set[Prefix]:
        subnets = self.split.tunnel.subnets | self.split.tunnel.shared_subnets
        return within(attached | held, subnets) | within(self.split.tunnel.shared_subnets, subnets)

    def _watched(self, outside: set[Prefix]) -> tuple[set[Prefix], set[Prefix]]:
        """Where a name server would tell the provider, or is out of the exit's reach.

        One on a bridge, a VPN or an own subnet further in is the owner's, and is left alone.
        """
        providers = {device for version in FAMILIES for device in self.survey.providers(version)}
        own = {d.number for d in self.survey.devices if d.is_bridge or d.is_point_to_point}
        routes = [route for route in self.survey.routes if route.prefix in outside]
        near = {route.prefix for route in routes if route.device in providers}
        harmless = {route.prefix for route in routes if route.device in own - providers}
        servers = within(map(ip_network, self.name_servers), outside)
        servers -= within(servers, {*harmless, *self.split.tunnel.own_subnets, *self.split.inside})
        spared = (outside | self.split.inside) - {_LINK_LOCAL}
        return near | servers | (set(PRIVATE) - spared), spared

    # Chains

    def _chains(self) -> Iterator[tuple[str, Iterable[str]]]:
        tunnel = self.split.tunnel
        yield "refuse", _REFUSE
        yield "exempt", self._exempt()
        yield "posing", self._posing()
        yield "arriving", self._arriving()
        if self.split.has_ways_around:
            yield "answers", self._answers()
            yield "routing", self._routing()
            yield "sending", self._sending()
        if tunnel.uses_exit:
            yield from self._for_an_exits_user()
        if tunnel.is_exit:
            yield from self._for_an_exit()
        if self.lans.confined:
            yield "confining", self._confining()
        yield "forwarding", self._forwarding()
        yield "leaving", self._leaving()

    @property
    def _tun(self) -> str:
        return f'"{self.interface}"'

    def _mark(self, mark: int) -> str:
        return f"meta mark set meta mark & {~MARK_MASK & 0xFFFFFFFF:#x} | {mark:#x}"

    def _bridged(self) -> Lines:
        """br_netfilter shows us frames that are only being switched."""
        names = [each.name for each in self.survey.devices if each.is_bridge]
        if pairs := [f'"{name}" . "{name}"' for name in names if re.fullmatch(r"[\w.-]+", name)]:
            yield f"iifname . oifname {{ {', '.join(pairs)} }} accept"

    def _exempt(self) -> Lines:
        """cpnd's own sockets, and what keeps the host on its network."""
        sockets = f"{self.marks.outside:#x}-{self.marks.answer - 1:#x}"
        yield f"meta mark & {MARK_MASK:#x} {sockets} accept"
        yield "meta nfproto ipv4 udp sport 68 udp dport 67 accept"
        yield f"{_DISCOVERY} accept"

    def _arriving(self) -> Lines:
        yield "type filter hook prerouting priority raw;"
        yield f'iifname {{ {self._tun}, "lo" }} accept'
        yield "IP saddr @inside jump posing"
        yield "IP saddr @addresses drop"
        if self.split.tunnel.own_subnets:
            yield "IP saddr @announced IP daddr @inside fib saddr . iif oif missing drop"

    def _posing(self) -> Lines:
        """From outside, with a source that lies inside. A subnet may cover a true caller."""
        yield "meta nfproto ipv4 udp sport 67 udp dport 68 accept"
        yield f"{_DISCOVERY} accept"
        for port in self.ports:  # the daemon trusts no source address
            yield f"udp dport {port} fib daddr type local accept"
        yield "IP daddr @lans accept"
        yield "IP saddr @members drop"
        yield "IP daddr @addresses drop"
        yield "fib daddr type unicast drop"

    def _answers(self) -> Lines:
        """A connection came from outside if the tunnel could not have brought it."""
        is_exit, leave = self.split.tunnel.is_exit, f"{self._mark(self.marks.answer)} accept"
        if is_exit:
            yield "IP daddr @users return"
        for mark, hosts in self.uplinks.items():
            for host in (each for each in hosts if not self.split.is_announced(each)):
                called = f"ct direction reply ct original {_IP[host.version]} daddr {host}"
                yield f"{called} {self._mark(mark)} accept"
        # The tracker may never have seen a connection that is older than this table.
        older = "meta iif 0 tcp sport @servers tcp flags & (syn | ack) != syn IP saddr"
        for called in "ct direction reply ct original IP daddr", older:
            yield f"{called} != @mine {leave}"
            yield f"{called} != @addresses IP daddr != @inside {leave}"

    def _to_answers(self) -> str:
        hidden = "!= @outside" if self.split.tunnel.uses_exit else "@inside"
        return f"IP daddr {hidden} jump answers"

    def _routing(self) -> Lines:
        yield "type filter hook prerouting priority dstnat + 5;"
        if self.split.tunnel.uses_exit:
            # Its answers would look like those to a caller from outside.
            stranger = "IP saddr != @inside IP daddr != @addresses"
            yield f"iifname {self._tun} ct state new {stranger} drop"
        yield "fib daddr type local accept"
        yield self._to_answers()
        if self.split.tunnel.uses_exit:
            # The reverse path filter must look the way that the answers will go.
            from_afar = "IP saddr != @outside IP daddr @outside"
            yield f"iifname != {self._tun} {from_afar} {self._mark(self.marks.answer)}"

    def _sending(self) -> Lines:
        yield "type route hook output priority mangle + 10;"
        yield 'oifname "lo" accept'
        yield "jump exempt"
        yield self._to_answers()
        if self.split.tunnel.uses_exit:
            yield f"oifname {self._tun} accept"
            yield "IP daddr @inside accept"
            yield from self._past_the_exit()
            yield "goto divert"

    def _past_the_exit(self, lookups: str = "goto divert") -> Lines:
        if self.is_paused:  # this ends by itself, even if the daemon dies
            yield "meta nfproto @paused accept"
        yield from self._routed_by_owner()
        yield f"{_LOOKUP} IP daddr @watched {lookups}"
        yield "IP daddr @outside accept"

    def _routed_by_owner(self) -> Lines:
        """Another tunnel's own packets have a mark, and a rule for it before ours."""
        own = Tables.of_interface(self.interface)
        marks = {
            (rule.mask, rule.mark & rule.mask)
            for rule in self.survey.rules
            if rule.mark & rule.mask and (rule.mask != MARK_MASK or Tables.of_rule(rule) != own)
        }
        return (f"meta mark & {mask:#x} == {mark:#x} accept" for mask, mark in sorted(marks))

    def _for_an_exits_user(self) -> Iterator[tuple[str, Iterable[str]]]:
        inward = f"meta mark & {MARK_MASK:#x} == {self.marks.inward:#x}"
        absent = (v for v in FAMILIES if not self.split.source(v, self.survey.hosts(v)))
        yield (
            "divert",
            [
                *(f"meta nfproto ipv{version} goto refuse" for version in absent),
                f"ip6 daddr {_LINK_LOCAL} goto refuse",
                # It began outside, and cannot change its address now.
                "ct state established ct status & snat == 0 goto refuse",
                self._mark(self.marks.inward),
            ],
        )
        redirect = [f"{_LOOKUP} IP daddr @watched dnat IP to LOOKUPS"]
        yield (
            "lookups",
            [
                "type nat hook output priority -90;",
                f"{inward} jump to_the_exit",
                f"oifname {self._tun} jump to_the_exit",
            ],
        )
        yield "to_the_exit", redirect
        yield (
            "lookups_of_others",
            [
                "type nat hook prerouting priority dstnat + 10;",
                *["meta nfproto @paused accept"] * self.is_paused,
                f"iifname != {self._tun} IP saddr @outside fib daddr type unicast "
                "fib daddr . iif oif missing jump to_the_exit",
            ],
        )
        masquerade = f"oifname {self._tun} {inward} masquerade"
        yield "translating", ["type nat hook postrouting priority srcnat + 10;", masquerade]

    def _for_an_exit(self) -> Iterator[tuple[str, Iterable[str]]]:
        tun, from_user = self._tun, f"iifname {self._tun} IP saddr @users"
        yield (
            "serving",
            [
                "IP daddr @mine accept",
                "ct direction reply accept",
                "ct status dnat accept",
                "IP daddr != @private accept",
                "goto refuse",
            ],
        )
        yield (
            "receiving",
            [
                "type filter hook input priority filter;",
                f"iifname != {tun} accept",
                # The rules take this host's public address for the Internet. Doctor probes it.
                f"udp dport {TRACE_PORT} goto serving",
                *["IP daddr != @mine ct direction original ct status & dnat == 0 goto refuse"]
                * self.split.tunnel.has_rules,
                "goto serving",
            ],
        )
        yield (
            "admitting",
            [
                "type filter hook prerouting priority dstnat + 20;",
                f"iifname != {tun} accept",
                "IP daddr @mine accept",
                "ct direction reply accept",
                "ct original IP daddr @mine accept",
                "IP saddr != @users drop",
                "fib daddr type local accept",
                "ct status dnat accept",
                *(f"meta nfproto ipv{version} goto refuse" for version in self.unserved),
            ],
        )
        yield (
            "entering",
            [
                "meta iif 0 accept",
                "IP saddr @mine accept",
                "ct direction reply accept",
                "ct status dnat accept",
                "drop",
            ],
        )
        servers = {each.version: each for each in reversed(self.name_servers)}
        yield (
            "lookups",
            [
                "type nat hook prerouting priority dstnat - 10;",
                *(
                    f"iifname {tun} IP{version} daddr LOOKUPS {_LOOKUP} dnat IP to {server}"
                    for version, server in servers.items()
                ),
            ],
        )
        if 4 in servers and servers[4].is_loopback:  # such a server answers only its own host
            as_local = f"iifname {tun} ip daddr {servers[4]} snat ip to 127.0.0.1"
            yield "local_lookups", ["type nat hook input priority 100;", as_local]
        yield (
            "translating",
            [
                # After the owner's own, which may choose the address.
                "type nat hook postrouting priority srcnat + 10;",
                f"{from_user} IP daddr != @mine masquerade",
                f"{from_user} ct original IP daddr LOOKUPS masquerade",
            ],
        )

    def _confining(self) -> Lines:
        """It names the ways that are closed, and so holds from the moment that a route goes."""
        for device, prefixes in self.lans.providers.items():
            for prefix in sorted(prefixes, key=in_order):
                yield f"oif {device} {_IP[prefix.version]} daddr {prefix} return"
            yield f"oif {device} goto refuse"

    def _forwarding(self) -> Lines:
        yield "type filter hook forward priority mangle;"
        for version, headers in _HEADERS.items():
            clamp = f"tcp flags syn tcp option maxseg size set {self.split.tunnel.mtu - headers}"
            for way in "iifname", "oifname":
                yield f"{way} {self._tun} meta nfproto ipv{version} {clamp}"
        if self.lans.confined:
            yield f"iifname {self._tun} IP daddr @confined jump confining"
        if self.split.tunnel.is_exit:
            yield f"iifname {self._tun} goto serving"
        tunnels = f"{GROUPS[0]}-{GROUPS[-1]}"
        for version in self.only_ours:
            yield from self._bridged()
            yield f"meta nfproto ipv{version} iifgroup != {tunnels} oifgroup != {tunnels} drop"

    def _leaving(self) -> Lines:
        """The block itself. Only here is a packet's way out settled."""
        tunnel, tun = self.split.tunnel, self._tun
        yield "type filter hook postrouting priority srcnat + 100;"
        if tunnel.is_exit:
            yield f"oifname {tun} goto entering"
        yield f'oifname {{ {tun}, "lo" }} accept'
        yield "jump exempt"
        if tunnel.is_exit or tunnel.own_subnets:
            # ICMP's names would need /etc/protocols, which a small system lacks.
            probe = f"meta l4proto {{ 1, 58 }} @th,64,{8 * len(PROBE)} 0x{PROBE.hex()}"
            yield f"iifname {tun} {probe} counter name {PROBE_COUNTER} drop"
        yield from self._bridged()
        yield "IP daddr @members IP saddr != @lans drop"
        if self.split.has_ways_around:
            yield self._to_answers()
        yield "IP daddr @inside drop"
        if tunnel.is_exit:  # what the tracker cannot place is not translated
            yield f"iifname {tun} IP saddr @users IP daddr @outside accept"
            yield f"iifname {tun} IP saddr @users drop"
        if tunnel.uses_exit:
            yield from self._past_the_exit(lookups="meta iif 0 drop")
            yield "drop"


def _set(name: str, kind: str, elements: Iterable[str], flags: str = "flags interval;") -> str:
    listed = ", ".join(elements)
    return f"set {name} {{ type {kind}; {flags} {f'elements = {{ {listed} }}' if listed else ''} }}"


def _per_family(lines: Iterable[str]) -> Lines:
    """IP4 or IP6 in place of IP keeps a line to that family."""
    for line in lines:
        if not (found := re.search(r"(?<!\S)IP([46]?) ", line)):
            yield line
            continue
        for version in [int(found[1])] if found[1] else FAMILIES:
            rule = re.sub(r"(?<!\S)IP[46]? ", f"{_IP[version]} ", line)
            rule = re.sub(r"(?<=addr )(!= )?@[a-z]+", rf"\g<0>{version}", rule)
            yield rule.replace("LOOKUPS", str(LOOKUPS[version]))
