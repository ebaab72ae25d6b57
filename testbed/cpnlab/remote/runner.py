"""The controller: starts the hosts' agents, compares their clocks, and adds up the result."""

import asyncio
import heapq
import itertools
import secrets
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from cpnd.config import Network
from cpnd.files import read_text
from cpnd.keys import encode_key
from cpnlab.generate import complete
from cpnlab.netns.daemon import Routes
from cpnlab.netns.runner import Progress, lead_time_s
from cpnlab.netns.testbed import PATH_POLL_S, note_paths
from cpnlab.records import record_for
from cpnlab.remote import messages
from cpnlab.remote.clocks import CONTROLLER, Clocks, Offset
from cpnlab.remote.hosts import Machines
from cpnlab.remote.session import Session
from cpnlab.remote.shaping import TRACE_KEYS, first_shapes, refuse_what_hosts_cannot_make
from cpnlab.remote.station import M
from cpnlab.results import Result, build_result
from cpnlab.scenario import Scenario
from cpnlab.utilisation import link_use

MAX_LOGINS = 8  # at once; sshd on a jump host refuses more than 10
START_LEAD_S = 1.0  # for the order to start to reach every host
ROUTES_LAG_S = 2.0  # for every host's routes of one moment to reach us
QUIET_S, MAX_DRAIN_S = 1.0, 10.0


def check(scenario: Scenario, network: Network, machines: Machines) -> None:
    """Raise InputError for what can be refused without a login."""
    machines.for_network(network)
    refuse_what_hosts_cannot_make(scenario, network)


def run(
    scenario: Scenario,
    network: Network,
    machines: Machines,
    *,
    engine: str = "auto",
    ipv6: bool = False,
    realtime: bool = False,
    progress: Progress = lambda seconds, records: None,
) -> Result:
    """Raises HostError if a host cannot be used or is lost, and LabError if a daemon fails."""
    check(scenario, network, machines)
    controller = _Controller(scenario, network, machines, progress)
    asyncio.run(controller.run(engine, ipv6, realtime))
    return controller.result()


class _Controller:
    def __init__(
        self, scenario: Scenario, network: Network, machines: Machines, progress: Progress
    ) -> None:
        self._scenario, self._network, self._progress = scenario, network, progress
        hosts = machines.for_network(network)
        self._sessions = {name: Session(name, host, machines.ssh) for name, host in hosts.items()}
        self._reference = network.nodes[0].name  # its clock is the run's
        self._answers: dict[str, asyncio.Queue[messages.Message]] = defaultdict(asyncio.Queue)
        self._records = [record_for(flow) for flow in scenario.played_flows()]
        self._sources: dict[str, set[str]] = defaultdict(set)  # of the flows to each node
        for flow in scenario.flows:
            self._sources[flow.destination].add(flow.source)
        self._clocks = Clocks()
        self._offsets: dict[str, dict[str, Offset]] = {}
        self._in_flight: dict[str, int] = {}
        self._round_trip_s = 0.0  # the longest
        self._routes: dict[str, Routes] = defaultdict(dict)
        self._coming_routes: list[tuple[float, int, str, messages.RoutesSeen]] = []
        self._order = itertools.count()
        self._path_polls = 0

    async def run(self, engine: str, ipv6: bool, realtime: bool) -> None:
        try:
            async with asyncio.TaskGroup() as self._group:
                self._lasting = [self._group.create_task(self._keep_pinging())]
                await self._log_in()
                await self._start(engine, ipv6, realtime)
                await self._play()
                await self._drain()
                self._send_all(messages.Collect())
                self._totals = await self._gather(messages.Totals)
                for task in self._lasting:
                    task.cancel()
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        finally:
            await asyncio.gather(*(session.close() for session in self._sessions.values()))

    async def _log_in(self) -> None:
        turns, self._addresses = asyncio.Semaphore(MAX_LOGINS), dict[str, str]()

        async def log_in(session: Session) -> None:
            async with turns:
                self._addresses[session.name] = await session.address()
                await session.open()
            listening = session.listen(lambda message: self._take(session.name, message))
            self._lasting.append(self._group.create_task(listening))

        await asyncio.wait([self._group.create_task(log_in(s)) for s in self._sessions.values()])

    async def _start(self, engine: str, ipv6: bool, realtime: bool) -> None:
        network, keys = complete(self._network, secrets.randbits(256))
        network = network.replace(links=network.all_links(), mesh=False)
        file = network.model_dump(mode="json", by_alias=True)
        scenario = self._scenario.replace(traffic=()).model_dump(mode="json", by_alias=True)
        for name, session in self._sessions.items():
            peers = {peer for link in network.links_of(name) for peer in link.between} - {name}
            plan = messages.Plan(
                node=name,
                private_key=encode_key(keys[name]),
                network=file,
                scenario=scenario,
                traces=self._traces_of(name),
                first_port=session.host.first_port,
                addresses={p: (self._address(name, p), self._address(p, name)) for p in peers},
                engine=engine,
                ipv6=ipv6,
                realtime=realtime,
            )
            session.send(plan)
        opened, token = await self._gather(messages.Opened), secrets.token_bytes(16)
        far_ports = defaultdict(list)
        for name, each in opened.items():
            for peer, number, port in each.link_ports:
                far_ports[peer].append((name, number, port))
        for name, session in self._sessions.items():
            clock_ports = {peer: opened[peer].clock_port for peer, _, _ in far_ports[name]}
            session.send(messages.Connect(far_ports[name], clock_ports, token))
        self._ready = await self._gather(messages.Ready)

    def _address(self, name: str, peer: str) -> str:
        return self._sessions[name].host.towards.get(peer) or self._addresses[name]

    def _traces_of(self, name: str) -> dict[str, str]:
        links = self._network.links_of(name)
        shapes = (shape for link in links for shape in first_shapes(self._scenario, link))
        paths = {getattr(shape, key) for shape in shapes for key in TRACE_KEYS} - {""}
        return {path: read_text(Path(path)) for path in paths}

    async def _play(self) -> None:
        await _until(lambda: len(self._in_flight) == len(self._sessions))
        self._measure_clocks()
        offsets = self._offsets[self._reference]
        lead_s = START_LEAD_S + self._round_trip_s + lead_time_s(self._scenario, self._network)
        origin = time.monotonic() + lead_s
        on_reference = origin - offsets[CONTROLLER].ahead_s
        self._ping()
        self._send_all(
            messages.Play({name: on_reference + offsets[name].ahead_s for name in self._sessions})
        )
        following = self._group.create_task(self._follow(origin))
        await self._gather(messages.Ended)
        following.cancel()
        self._note_paths(self._scenario.seconds + PATH_POLL_S)

    async def _follow(self, origin: float) -> None:
        while True:
            now = time.monotonic() - origin
            self._progress(min(max(0, now), self._scenario.seconds), self._records)
            self._note_paths(min(now - ROUTES_LAG_S, self._scenario.seconds))
            if now > -2 * messages.PING_INTERVAL_S:
                self._note_clock_errors()
            self._measure_clocks()
            await asyncio.sleep(messages.PING_INTERVAL_S)

    async def _drain(self) -> None:
        """Let the packets that are on their way arrive, so that they do not count as lost."""
        start = changed_at = time.monotonic()
        missing = None
        while missing != 0 and time.monotonic() < min(changed_at + QUIET_S, start + MAX_DRAIN_S):
            self._in_flight.clear()
            await _until(lambda: len(self._in_flight) == len(self._sessions))
            if missing != (missing := sum(self._in_flight.values())):
                changed_at = time.monotonic()

    # Talking

    def _send_all(self, message: messages.Message) -> None:
        for session in self._sessions.values():
            session.send(message)

    async def _gather(self, kind: type[M]) -> dict[str, M]:
        answers = {}
        for name in self._sessions:
            answer = await self._answers[name].get()
            assert isinstance(answer, kind)
            answers[name] = answer
        return answers

    def _take(self, name: str, message: messages.Message) -> None:
        match message:
            case messages.Pong():
                self._take_pong(name, message)
            case messages.RoutesSeen():
                heapq.heappush(self._coming_routes, (message.at, next(self._order), name, message))
            case messages.FlowSeen():
                self._records[message.number].absorb(message.part)
            case _:
                self._answers[name].put_nowait(message)

    # Clocks

    async def _keep_pinging(self) -> None:
        while True:
            self._ping()
            await asyncio.sleep(messages.PING_INTERVAL_S)

    def _ping(self) -> None:
        for name, session in self._sessions.items():
            if session.is_open:
                sources = self._sources[name] & self._offsets.keys()
                ahead_s = {source: self._offsets[source][name].ahead_s for source in sources}
                session.send(messages.Ping(time.monotonic(), ahead_s))

    def _take_pong(self, name: str, pong: messages.Pong) -> None:
        now = time.monotonic()
        self._in_flight[name] = pong.in_flight
        self._round_trip_s = max(self._round_trip_s, now - pong.ping_sent_at)
        self._clocks.note(CONTROLLER, name, pong.ping_sent_at, pong.at, pong.ping_sent_at)
        self._clocks.note(name, CONTROLLER, pong.at, now, now)
        for sender, sent_at, arrived_at in pong.beacons:
            taken_at = pong.ping_sent_at - (pong.at - arrived_at)
            self._clocks.note(sender, name, sent_at, arrived_at, taken_at)

    def _measure_clocks(self) -> None:
        """For the time until which the agents will use the answer."""
        until = time.monotonic() + 2 * messages.PING_INTERVAL_S
        references = {self._reference}.union(*self._sources.values())
        self._offsets = self._clocks.offsets(references, until)

    def _note_clock_errors(self) -> None:
        for record in self._records:
            if record.flow.protocol == "udp":
                error_s = self._offsets[record.flow.source][record.flow.destination].error_s
                record.clock_error_s = max(record.clock_error_s, error_s)

    # The result

    def _note_paths(self, until: float) -> None:
        while (now := self._path_polls * PATH_POLL_S) <= until:
            while self._coming_routes and self._coming_routes[0][0] <= now:
                _, _, name, seen = heapq.heappop(self._coming_routes)
                self._routes[name] = {
                    (to, class_name): path for to, class_name, path in seen.routes
                }
            note_paths(self._records, self._routes.__getitem__, now)
            self._path_polls += 1

    def result(self) -> Result:
        totals = self._totals.values()
        carried = {(a, b, number): n for each in totals for a, b, number, n in each.carried_bytes}
        return build_result(
            self._scenario,
            self._network,
            self._records,
            engine="+".join(sorted({ready.engine for ready in self._ready.values()})),
            data_bytes=sum(each.data_bytes for each in totals),
            control_bytes=sum(each.control_bytes for each in totals),
            links=link_use(self._scenario, self._network, carried),
            hosts=[self._host_row(name) for name in self._sessions],
        )

    def _host_row(self, name: str) -> Result:
        offset, totals = self._offsets[self._reference][name], self._totals[name]
        return {
            "node": name,
            "address": self._addresses[name],
            "clock_offset_ms": round(1000 * offset.ahead_s, 4),
            "clock_error_ms": round(1000 * offset.error_s, 4),
            "late_ms": round(1000 * totals.late_s, 3),
            "dropped": totals.dropped,
        }


async def _until(condition: Callable[[], bool]) -> None:
    """The sessions' own deadlines bound this."""
    while not condition():
        await asyncio.sleep(0.02)
