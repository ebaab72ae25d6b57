"""All that cpnd asks of the host's firewall and policy routing, as one declared state.

The firewall and the routing each keep traffic from leaving in clear, so that flushing one leaks
nothing. Both stay when the daemon goes, until `lift`.
"""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from cpnd.config import MAX_UPLINKS
from cpnd.host import dns
from cpnd.host.guard import nft, switches
from cpnd.host.guard.lans import LanFinder, Lans
from cpnd.host.guard.policy import Policy, Uplink, signature
from cpnd.host.guard.rules import RuleBook
from cpnd.host.guard.ruleset import Ruleset
from cpnd.host.guard.split import Split
from cpnd.host.guard.survey import MAX_ROUTES, Survey, listening_ports
from cpnd.host.guard.switches import FOR_CPND, FORWARDING, MARKS_IN_REVERSE_PATH, Switches
from cpnd.host.marks import Marks, Tables
from cpnd.host.netlink import KernelRoute, Netlink, Rule
from cpnd.host.routes import Host, Tunnel, of_family
from cpnd.host.rtnetlink import FAMILIES

ROUTE_ADVICE = "plug its LAN in, or add a route for it if it lies beyond a router"

_SWITCHES = *FORWARDING.values(), MARKS_IN_REVERSE_PATH


@dataclass(frozen=True)
class Settings:
    tunnel: Tunnel
    uplinks: tuple[str, ...] = ()  # in the order of their marks
    homes: tuple[str, ...] = ()  # without uplinks: the devices whose addresses the links use
    ports: frozenset[int] = frozenset()  # of the daemon's UDP sockets
    paused_until: float = 0.0  # on the monotonic clock; until then the exit is not used


@dataclass
class Outcome:
    added: list[str] = field(default_factory=list)
    problems: set[str] = field(default_factory=set)
    hosts: dict[str, list[Host]] = field(default_factory=dict)  # each working device's addresses
    ways_out: set[KernelRoute] = field(default_factory=set)  # the routes in our own tables
    follows_routes: bool = True  # false on a host that has too many
    has_firewall: bool = False
    split: Split | None = None
    lans: Lans = field(default_factory=Lans)
    unserved: list[int] = field(default_factory=list)  # the IP versions that an exit cannot carry


class Guard:
    """Its calls block, and raise OSError."""

    def __init__(self, interface: str, lans_file: Path | None = None) -> None:
        self.interface, self.table = interface, nft.Table(interface)
        self.tables, self.marks = Tables.of_interface(interface), Marks.of_interface(interface)
        self.is_table_damaged = False  # for the caller to set
        self._switches = Switches()
        self._written: tuple[str, float] | None = None
        self._rules: dict[int, list[Rule]] = {}
        self._unannounced: object = None
        self._lans = LanFinder(lans_file)

    def apply(
        self,
        netlink: Netlink,
        settings: Settings,
        tun: dict[int, int],
        outcome: Outcome,
        is_serving: bool = True,
    ) -> None:
        """`tun` has the device for each IP version that it carries, and is empty with no daemon."""
        self._unannounced = _unannounced(settings.tunnel)
        survey = Survey.take(netlink, tun.get(4, 0))
        split = outcome.split = Split.of(settings.tunnel, survey, bool(tun))
        own, shared = settings.tunnel.own_subnets, settings.tunnel.shared_subnets
        outcome.lans = self._lans.find(own, shared, survey)
        outcome.problems.update(
            f"{each} has lost its route, so it is refused; {ROUTE_ADVICE}"
            for each in outcome.lans.unplugged
        )
        is_paused = settings.paused_until > time.monotonic()
        policies = [
            Policy(
                *(version, self.tables, self.marks, split, survey, tun.get(version, 0)),
                *(_uplinks(version, settings, survey), is_paused, switches.first_ephemeral_port()),
            )
            for version in FAMILIES
        ]
        needed = _needed_switches(settings.tunnel, survey) if is_serving else set()
        for key in set(_SWITCHES) - needed:
            self._switches.release(key, is_alone=survey.running_daemons() <= {self.tables})
        forwarding = {
            version: switches.read(key) or FOR_CPND
            for version, key in FORWARDING.items()
            if key in needed
        }
        self._apply_firewall(settings, policies, forwarding, outcome)
        # Only the firewall keeps a host that forwards from doing so for everybody.
        if outcome.has_firewall:
            self._turn_on(needed, survey, outcome)
            forwarding = {
                version: switches.read(FORWARDING[version]) or 0 for version in forwarding
            }
            if not all(forwarding.values()):
                self._apply_firewall(settings, policies, forwarding, outcome)
        for policy in policies:
            self._apply_policy(netlink, policy, outcome)
        outcome.follows_routes = all(len(survey.main_routes(v)) <= MAX_ROUTES for v in FAMILIES)
        outcome.hosts = survey.working_hosts()
        outcome.problems.update(_uplink_problems(settings, survey, outcome))
        if not outcome.follows_routes and (split.has_ways_around or settings.uplinks):
            outcome.problems.add(f"only {MAX_ROUTES} of the host's routes are followed")

    def is_stale(self, tunnel: Tunnel) -> bool:
        """Whether something has changed of which the kernel tells nobody."""
        return self._unannounced != _unannounced(tunnel)

    @property
    def holds_switches(self) -> bool:
        return bool(self._switches.held)

    def block(self, netlink: Netlink, tunnel: Tunnel) -> set[str]:
        """Put up the block ahead of the daemon, and return its problems.

        A daemon that runs is left its routing, and any table that it has.
        """
        outcome, survey = Outcome(), Survey.take(netlink, 0)
        tun = next((each.number for each in survey.devices if each.name == self.interface), 0)
        if not tun:
            self.apply(netlink, Settings(tunnel), {}, outcome, is_serving=False)
        elif self.interface not in nft.interfaces():
            survey = Survey.take(netlink, tun)
            split = Split.of(tunnel, survey, is_running=False)
            ruleset = Ruleset(self.interface, self.marks, split, survey)
            self._write(ruleset, 0.0, outcome)
        return outcome.problems

    def _turn_on(self, needed: set[str], survey: Survey, outcome: Outcome) -> None:
        for key in sorted(needed):
            try:
                self._switches.turn_on(key, (each.name for each in survey.devices))
            except OSError as error:
                name = f"net.{key.replace('/', '.')}"
                outcome.problems.add(f"cannot set {name}: {error.strerror}; set it to 1 yourself")

    def _apply_firewall(
        self,
        settings: Settings,
        policies: list[Policy],
        forwarding: dict[int, int],
        outcome: Outcome,
    ) -> None:
        split, survey, tunnel = policies[0].split, policies[0].survey, settings.tunnel
        uplinks: dict[int, list[Host]] = {}
        for policy in policies:
            for position, uplink in enumerate(policy.uplinks[: len(settings.uplinks)]):
                uplinks.setdefault(self.marks.uplink(position), []).extend(policy.hosts_of(uplink))
        servers = dns.name_servers() if tunnel.is_exit or tunnel.uses_exit else []
        is_local = next((each.is_loopback for each in servers if each.version == 4), False)
        if is_running := bool(policies[0].device):
            switches.open_device(self.interface, tunnel.is_exit and is_local)
        outcome.unserved = [
            each for each in FAMILIES if not (forwarding.get(each) and _has_internet(each, survey))
        ]
        ruleset = Ruleset(
            *(self.interface, self.marks, split, survey, is_running),
            is_paused=policies[0].is_paused,
            ports=sorted(settings.ports),
            lans=outcome.lans,
            uplinks=uplinks,
            name_servers=servers,
            only_ours=[version for version in forwarding if forwarding[version] == FOR_CPND],
            unserved=outcome.unserved,
        )
        self._write(ruleset, settings.paused_until * ruleset.is_paused, outcome)

    def _write(self, ruleset: Ruleset, paused_until: float, outcome: Outcome) -> None:
        wanted = ruleset.text(), paused_until
        is_damaged, self.is_table_damaged = self.is_table_damaged, False
        if is_damaged or wanted != self._written:
            outcome.added += ["firewall rules"] * is_damaged
            self._written, pause_s = None, max(0.0, paused_until - time.monotonic())
            try:
                self.table.replace(Ruleset.fill(wanted[0], listening_ports(), pause_s))
            except OSError as error:
                outcome.problems.add(f"{error}, so {_unguarded(ruleset.split.tunnel)}")
                return
        self._written, outcome.has_firewall = wanted, True

    def _apply_policy(self, netlink: Netlink, policy: Policy, outcome: Outcome) -> None:
        rules, routes, version = policy.rules(), policy.routes(), policy.version
        try:
            book = RuleBook(netlink, version)
            outcome.problems.update(book.apply(self.tables, rules, routes))
        except OSError as error:
            if version == 4 or policy.survey.hosts(version):
                outcome.problems.add(f"cannot add IPv{version} policy rules: {error.strerror}")
            return
        if book.rules.get(self.tables) != rules == self._rules.get(version):
            outcome.added.append(f"IPv{version} policy rules")
        self._rules[version] = rules
        outcome.ways_out.update(r for r in routes if r.device not in (0, policy.device))
        # The same node has left these, under another device name.
        owner, running = policy.split.tunnel.owner, policy.survey.running_daemons()
        for tables in book.routes.keys() - running - {self.tables}:
            if signature(version, tables, owner) in book.routes[tables]:
                lift(netlink, tables)


def lift(netlink: Netlink, tables: Tables) -> None:
    """Remove one daemon's block, and with the last of them the switches that they turned on."""
    survey = Survey.take(netlink, 0)
    for key in _SWITCHES:
        Switches().release(key, is_alone=survey.running_daemons() <= {tables})
    for version in FAMILIES:
        with contextlib.suppress(OSError) if version == 6 else contextlib.nullcontext():
            RuleBook(netlink, version).apply(tables, [], [])
    for interface in nft.interfaces():
        if Tables.of_interface(interface) == tables:
            nft.Table(interface).replace(None)


def standing_blocks(netlink: Netlink) -> set[Tables]:
    """Those of the daemons that do not run."""
    found = set(map(Tables.of_interface, nft.interfaces()))
    for version in FAMILIES:
        with contextlib.suppress(OSError):
            book = RuleBook(netlink, version)
            found |= {*book.rules, *book.routes}
    return found - Survey.take(netlink, 0).running_daemons()


def _unannounced(tunnel: Tunnel) -> object:
    servers = dns.name_servers() if tunnel.is_exit or tunnel.uses_exit else None
    return servers, [switches.read(key) for key in _SWITCHES]


def _needed_switches(tunnel: Tunnel, survey: Survey) -> set[str]:
    versions: set[int] = {prefix.version for prefix in tunnel.own_subnets}
    if tunnel.is_exit:
        versions |= {4, 6} if survey.hosts(6) and of_family(6, tunnel.users) else {4}
    needed = {FORWARDING[version] for version in versions}
    needed |= {MARKS_IN_REVERSE_PATH} if tunnel.uses_exit else set()
    return {key for key in needed if switches.read(key) is not None}


def _has_internet(version: int, survey: Survey) -> bool:
    """The kernel refuses what it cannot route too, but only once a second."""
    routes = (route for route in survey.routes if route.prefix.version == version and route.via)
    return bool(survey.hosts(version) and (survey.providers(version) or any(routes)))


def _unguarded(tunnel: Tunnel) -> str:
    gaps = ["neighbours can pose as members", "traffic leaks while the policy rules are flushed"]
    gaps += ["lookups and bound sockets can go around the exit"] * tunnel.uses_exit
    gaps += ["this exit neither translates nor limits its users"] * tunnel.is_exit
    gaps += ["cpnd turns on no forwarding"] * bool(tunnel.is_exit or tunnel.own_subnets)
    return f"{', '.join(gaps[:-1])}, and {gaps[-1]}"


def _uplinks(version: int, settings: Settings, survey: Survey) -> list[Uplink]:
    """Without `uplinks`: the links' devices that have a default route, if several devices have."""
    by_name, providers = {each.name: each for each in survey.devices}, survey.providers(version)
    if settings.uplinks:
        return [Uplink(by_name.get(name)) for name in settings.uplinks]
    homes = (by_name[name] for name in settings.homes if name in by_name and len(providers) > 1)
    return [Uplink(each, False) for each in homes if each.number in providers][:MAX_UPLINKS]


def _uplink_problems(settings: Settings, survey: Survey, outcome: Outcome) -> Iterator[str]:
    by_name = {device.name: device for device in survey.devices}
    routed = {r.device for r in outcome.ways_out if r.via or not r.prefix.prefixlen}
    for name in settings.uplinks:
        if name not in by_name:
            yield f"uplink {name} does not exist; `ip link` lists the devices"
        elif name not in outcome.hosts:
            yield f"uplink {name} is down, or has no address"
        elif by_name[name].number not in routed:
            yield f"uplink {name} has no gateway; give it a default route, at any metric"
