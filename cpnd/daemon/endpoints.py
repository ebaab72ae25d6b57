"""Joins a node's links to the host: their sockets, their addresses, and their ways out."""

import asyncio
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from cpnd.common.background import in_thread
from cpnd.common.resolver import Resolver, look_up_outside
from cpnd.config import Network, NodeConfig, split_endpoint
from cpnd.daemon.client import Json
from cpnd.daemon.driver import Driver
from cpnd.daemon.keeper import InterfaceKeeper
from cpnd.daemon.sockets import Sockets, named_ports
from cpnd.engine.interface import Address
from cpnd.host.dns import literal
from cpnd.host.forwarder import HostEngine
from cpnd.host.guard import Settings
from cpnd.host.nat import open_towards
from cpnd.host.routes import Tunnel
from cpnd.protocol.direct import DirectLinks, LanLinks, Place, lan_hosts
from cpnd.protocol.plan import LinkPlan, devices_of, link_plans
from cpnd.transports.tcp import TcpTransport

GATHER_ANSWERS_S = 0.02
LOOK_UP_AGAIN_S = 1.0


class Endpoints:
    """It is also the `Underlay` of the node's direct links."""

    def __init__(
        self, engine: HostEngine, driver: Driver, keeper: InterfaceKeeper, names_file: Path
    ) -> None:
        self._driver, self._keeper = driver, keeper
        self.resolver = Resolver(self._update_soon, self._is_working, names_file)
        self.sockets = Sockets(engine, keeper.numbers)
        self.plans: list[LinkPlan] = []
        self._devices: dict[str, str] = {}  # the real one for each that the plans name
        self._given: dict[int, tuple[Address | None, Address]] = {}
        self._homes: dict[str, str] = {}  # the device that last had each of our endpoints
        self._hops_by_name: dict[str, list[int]] = {}
        self._pending_update: asyncio.TimerHandle | None = None
        self._openings: set[asyncio.Future[list[None]]] = set()
        self.known_hosts: dict[str, list[str]] = {}  # peers' own addresses, by public key
        keeper.on_move = self._on_move
        with driver.entered() as (node, _):
            self._direct = node.attach(
                DirectLinks, node.signalling, self, lambda peer: node.link_plans.plan_direct(peer)
            )
            self._lan = node.attach(LanLinks, node.signalling, self._place)
        self.tcp = TcpTransport(engine, driver.entered, self._look_up, keeper.numbers)

    @property
    def ports(self) -> set[int]:
        return set(self.sockets.by_port)

    def listen(self, network: Network, own: NodeConfig) -> None:
        """Open the sockets that a network needs besides the open ones: all of them, or none."""
        self.sockets.open(link_plans(network, own.name), own)

    def adopt(self, network: Network, own: NodeConfig) -> None:
        """Follow a network that has been through `listen`, and that the node now has."""
        self.plans, self._own = link_plans(network, own.name), own
        self._tunnel, numbers = Tunnel.of(network, own), self._keeper.numbers
        self.sockets.assign(self.plans, own)
        self._hops_by_name = {}
        for plan in self.plans:
            for host, _ in filter(None, (plan.remote, plan.local)):
                self._hops_by_name.setdefault(host, []).append(plan.hop)
        marks = [numbers.outside, *map(numbers.uplink, range(len(devices_of(own))))]
        self.resolver.look_up = partial(look_up_outside, tunnel=self._tunnel, marks=marks)
        inside = {each.partition("/")[0] for node in network.nodes for each in node.addresses}
        self.resolver.follow(self._hops_by_name, inside)
        self._update()
        self.sockets.prune(self.plans, own)
        with self._driver.entered() as (node, now):
            node.set_time(now)
            self._lan.configure(network, self.plans, self.known_hosts)
        self.tcp.adopt(network, own, self.plans, named_ports(self.plans, own))

    async def _look_up(self, host: str) -> list[str]:
        """The last answer serves where name servers, too, are behind the block on UDP."""
        if literal(host):
            return [host]
        known = self.resolver.address(host)
        try:
            async with asyncio.timeout(LOOK_UP_AGAIN_S if known else None):
                return await in_thread(partial(self.resolver.look_up, host))
        except OSError:
            if known:
                return [known]
            raise

    def _update_soon(self) -> None:
        """Many names resolve at about the same time, and an update visits every link."""
        if not self._pending_update:
            loop = asyncio.get_running_loop()
            self._pending_update = loop.call_later(GATHER_ANSWERS_S, self._update)

    def _update(self) -> None:
        """Tell the node only of changes, as a link may have followed its peer elsewhere."""
        if self._pending_update:
            self._pending_update.cancel()
        self._pending_update = None
        given, self._given = self._given, {}
        sources = self._follow_devices()
        with self._driver.entered() as (node, now):
            for plan in self.plans:
                name, port = plan.local or ("", self.sockets.port_of(plan.device))
                addresses = self._resolve(plan.remote), (sources.get(name, ""), port)
                self._given[plan.hop] = addresses
                if addresses != given.get(plan.hop):
                    node.set_link_addresses(plan.hop, *addresses, now)
        self._place_uplinks()

    def _follow_devices(self) -> dict[str, str]:
        """The source address for each of our endpoints. One that is gone yields to its device's."""
        held, sources = self._keeper.outcome.hosts, {}
        holders = {host: device for device, hosts in held.items() for host in hosts}
        homes, self._homes = self._homes, {}
        for name in {plan.local[0] for plan in self.plans if plan.local}:
            sources[name] = self.resolver.address(name) or ""
            host = literal(sources[name])
            if host and (home := holders.get(host) or homes.get(name)):
                self._homes[name] = home
                heirs = [each for each in held.get(home, ()) if each.version == host.version]
                if heirs and host not in heirs:
                    sources[name] = str(heirs[0])
        return sources

    def _resolve(self, endpoint: Address | None) -> Address | None:
        if endpoint and (address := self.resolver.address(endpoint[0])):
            return address, endpoint[1]
        return None

    def _is_working(self, name: str) -> bool:
        with self._driver.entered() as (node, _):
            links = node.algorithm.router.links
            return any(links[hop].up for hop in self._hops_by_name[name] if hop in links)

    def _place_uplinks(self) -> None:
        """Peers call the endpoint on the first uplink's links, so its device must be the first."""
        homes = set(self._homes.values())
        mains = sorted(self._own.uplinks, key=lambda name: name not in homes)
        real = [*mains, *self._own.backup_uplinks]
        self._devices = dict(zip(devices_of(self._own), real, strict=True))
        has_several = len({plan.local and plan.local[0] for plan in self.plans}) > 1
        parts = tuple(real), tuple(sorted(homes)) * has_several
        self._keeper.want(Settings(self._tunnel, *parts, frozenset(self.ports)))

    def _on_move(self) -> None:
        self._update()
        with self._driver.entered() as (node, now):
            for plan in self.plans:
                node.rebind_link(plan.hop, now)
            node.set_time(now)
            self._direct.on_moved()
            self._lan.rounds.restart()
        self.tcp.on_moved()

    def ways_in(self) -> tuple[tuple[str, ...], int]:
        """What a token tells besides the endpoint: this host's LAN addresses, and its TCP port."""
        return tuple(self._place().offered), self._own.tcp_port or 0

    def _place(self) -> Place:
        hosts, own = self.hosts_of(""), self._own
        endpoint = own.endpoint and self.resolver.address(split_endpoint(own.endpoint)[0])
        is_forwarded = own.endpoint and endpoint not in hosts
        offered = self.hosts_of(next(iter(self._devices), "")) if is_forwarded else []
        return Place(hosts, self._direct.seen_as(), lan_hosts(offered))

    # Direct links

    def socket_of(self, device: str) -> int:
        return self.sockets.port_of(device)

    def hosts_of(self, device: str) -> list[str]:
        held = self._keeper.outcome.hosts
        names = [self._devices.get(device, device)] if device else list(held)
        hosts = [host for name in names for host in held.get(name, ())]
        # Each family's first, then each one's second, so that a short list has both.
        turns = {h: i for v in (4, 6) for i, h in enumerate(h for h in hosts if h.version == v)}
        return [str(host) for host in sorted(turns, key=turns.__getitem__)]

    def open_nat(self, socket: int, remotes: Sequence[Address], done: Callable[[], None]) -> None:
        def finish(opening: asyncio.Future[list[None]]) -> None:
            if opening in self._openings:
                self._openings.remove(opening)
                with self._driver.entered() as (node, now):
                    node.set_time(now)
                    done()

        sock = self.sockets.by_port.get(socket)
        opening = asyncio.gather(*(open_towards(sock, each) for each in remotes if sock))
        self._openings.add(opening)
        opening.add_done_callback(finish)

    def describe(self, links: list[Json], peer: str | None = None) -> Json:
        """The node's rows of links, with each one's real device, the NATs, and who is relayed."""
        with self._driver.entered() as (node, now):
            node.set_time(now)
            listed = {(p.peer_name, p.hop >> 16) for p in self.plans}
            relayed = [row for row in self._direct.relayed_rows() if peer in (None, row["peer"])]
            nats = [self._direct.nat_row(device) for device in self._devices or [""]]
        for row in links:
            self.tcp.describe(row, node.network.node(row["peer"]).id or 0)
            row["direct"] = row["transport"] == "udp" and (row["peer"], row["number"]) not in listed
        for row in *links, *nats:
            row["uplink"] = self._devices.get(row["uplink"])
        return {"links": links, "nat": nats, "relayed": relayed}

    def close(self) -> None:
        self.resolver.follow(())
        self.tcp.stop()
        if self._pending_update:
            self._pending_update.cancel()
        while self._openings:
            self._openings.pop().cancel()
