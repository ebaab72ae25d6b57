"""A network of model switches in virtual time, under the very engine that cpnd-cre runs.

It leaves out the codec and the sockets. Links behave as the lab's real ones do.
"""

from collections.abc import Callable
from functools import partial
from random import Random
from typing import Any

from cpnd.config import Network
from cpnd.sdn.engine import Engine
from cpnd.sdn.openflow.messages import Report, Request
from cpnd.sdn.settings import Settings
from cpnd.sdn.tasks import Timers
from cpnlab.lines import Line, Shape
from cpnlab.sdn.fabric import await_discovery, shape_of
from cpnlab.sdn.model_host import ModelHost, Stream
from cpnlab.sdn.model_switch import ModelSwitch

CONTROL_DELAY_MS = 0.5  # one way, between the controller and a switch


class _Line:
    """One direction of a link."""

    def __init__(self, timers: Timers, seed: str, shape: Shape) -> None:
        self.receiver: Callable[[bytes], None]
        self._timers, self._line = timers, Line(seed, shape, timers.clock())

    def set(self, **changes: Any) -> None:
        self._line.change(changes)

    def __call__(self, frame: bytes) -> None:
        now = self._timers.clock()
        if (arrival := self._line.arrival(len(frame), now)) is not None:
            self._timers.after(arrival - now, partial(self.receiver, frame))


class _Connection:
    def __init__(self, model: "Model", engine: Engine, name: str, datapath_id: int) -> None:
        self._model, self._engine, self._name = model, engine, name
        self._is_open = True
        self._switch = engine.connect(datapath_id, self)
        model.switches[name].report = self._report

    def send(self, xid: int, request: Request) -> None:
        self._model.on_request(self._name, request)
        self._carry(partial(self._model.switches[self._name].obey, xid, request))

    def _report(self, xid: int, report: Report) -> None:
        self._carry(partial(self._engine.handle_report, self._switch, xid, report))

    def _carry(self, deliver: Callable[[], None]) -> None:
        delay_s = self._model.control_delay_ms.get(self._name, CONTROL_DELAY_MS) / 1e3
        self._model.timers.after(delay_s, lambda: deliver() if self._is_open else None)

    def close(self, reason: str = "") -> None:
        self._is_open = False
        self._model.timers.after(0, partial(self._engine.disconnect, self._switch))


class Model:
    """Each switch has one host, named as it is. It begins once discovery has ended."""

    def __init__(
        self, network: Network, settings: Settings, seed: int = 1, access_ms: float = 0
    ) -> None:
        self.now = 0.0
        self.timers = Timers(lambda: self.now)
        self.switches = {node.name: ModelSwitch(self.timers) for node in network.nodes}
        self.hosts: dict[str, ModelHost] = {}
        self.control_delay_ms: dict[str, float] = {}
        self.log: list[str] = []
        self.on_request: Callable[[str, Request], None] = lambda switch, request: None
        self.engine: Engine | None = None
        self._random = Random(seed)
        self._lines: list[tuple[str, int, str, _Line]] = []  # switch, port, far switch
        self._connections: dict[str, _Connection] = {}
        for link in network.all_links():
            self.add_link(*link.between, shape_of(link))
        for name in self.switches:
            self.attach(self.add_host(name), name, access_ms)
        self.start_controller(settings)
        await_discovery(self, network)

    def add_link(self, a: str, b: str, shape: Shape) -> None:
        there, back = self._line(shape), self._line(shape)
        for near, far, leaving, arriving in ((a, b, there, back), (b, a, back, there)):
            port = self._plug(near, leaving, arriving, shape)
            self._lines.append((near, port, far, leaving))

    def add_host(self, name: str) -> ModelHost:
        self.hosts[name] = ModelHost(self.timers, len(self.hosts))
        return self.hosts[name]

    def attach(self, host: ModelHost, switch: str, access_ms: float = 0) -> None:
        shape = Shape(delay_ms=access_ms)
        up, down = self._line(shape), self._line(shape)
        host.wire, down.receiver = up, host.receive
        self._plug(switch, down, up, shape)

    def _line(self, shape: Shape) -> _Line:
        return _Line(self.timers, str(self._random.random()), shape)

    def _plug(self, name: str, leaving: _Line, arriving: _Line, shape: Shape) -> int:
        switch, mac = self.switches[name], b"\x02" + self._random.randbytes(5)
        port = switch.add_port(mac, leaving, 1e6 * (shape.rate_mbps or 0))
        arriving.receiver = partial(switch.receive, port)
        return port

    def set_link(self, a: str, b: str, **changes: Any) -> None:
        self.set_direction(a, b, **changes)
        self.set_direction(b, a, **changes)

    def set_direction(self, a: str, b: str, **changes: Any) -> None:
        for near, _, far, line in self._lines:
            if (near, far) == (a, b):
                line.set(**changes)

    def set_carrier(self, a: str, b: str, up: bool) -> None:
        for near, port, far, _ in self._lines:
            if {near, far} == {a, b}:
                self.switches[near].set_carrier(port, up)

    def start_controller(self, settings: Settings) -> None:
        self.engine = Engine(
            settings,
            clock=lambda: self.now,
            random=Random(self._random.random()),
            secret=self._random.randbytes(16),
            log=self.log.append,
        )
        for name in self.switches:
            self.connect(name)

    def kill_controller(self) -> None:
        for name in self.switches:
            self.disconnect(name)
        self.engine = None

    def connect(self, name: str) -> None:
        assert self.engine is not None
        datapath_id = list(self.switches).index(name) + 1
        self._connections[name] = _Connection(self, self.engine, name, datapath_id)

    def disconnect(self, name: str) -> None:
        self._connections[name].close()

    def start_ping(self, source: str, destination: str, interval_s: float) -> Stream:
        return self.hosts[source].ping(self.hosts[destination], interval_s)

    def query(self, topic: str, **arguments: Any) -> dict[str, Any]:
        assert self.engine is not None
        return self.engine.query(topic, arguments)

    def run(self, seconds: float) -> None:
        end = self.now + seconds
        while True:
            engine_at = self.engine.next_deadline() if self.engine else end + 1
            if (due := min(engine_at, self.timers.next_deadline())) > end:
                break
            self.now = max(self.now, due)
            if not self.timers.run_one() and self.engine:
                self.engine.handle_timers()
        self.now = end
