"""`cpnctl trace`: follows the route in use, and hears from each node on it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from cpnd.files import InputError
from cpnd.protocol.context import Context
from cpnd.protocol.endtoend.peers import Peers
from cpnd.protocol.messages import WORD, Trace, TraceReply
from cpnd.protocol.neighbours import Neighbours
from cpnd.routing.base import Algorithm, Message
from cpnd.routing.naming import class_name, hop_name, node_name, path_names
from cpnd.routing.paths import MAX_HOPS, Path, hop_back, node_of

MAX_TRACES = 64
TIMEOUT_S = 3.0
POLL_S = 0.05
KEYS_PROVEN_FOR_S = 5.0  # so that a run of pings does not make a session for each

TraceCallback = Callable[[dict[str, Any]], object]


@dataclass(slots=True)
class _Running:
    destination: int
    class_id: int
    on_end: Callable[["_Running"], object]
    has_session: bool | None  # None: it is not asked
    sent_at: float = 0.0
    walked: Path = ()
    hops: dict[int, dict[str, Any]] = field(default_factory=dict)

    @property
    def has_arrived(self) -> bool:
        return bool(self.walked) and node_of(self.walked[-1]) == self.destination


class Tracer:
    def __init__(
        self,
        context: Context,
        neighbours: Neighbours,
        peers: Peers,
        algorithm: Callable[[], Algorithm],
    ) -> None:
        self._context, self._neighbours, self._algorithm = context, neighbours, algorithm
        self._peers = peers
        self._running: dict[int, _Running] = {}

    def start(self, destination: int, class_id: int, callback: TraceCallback) -> None:
        if len(self._running) >= MAX_TRACES:
            raise InputError(f"{MAX_TRACES} traces are running already; try again")
        self._start(_Running(destination, class_id, lambda it: callback(self._report(it)), False))

    def follow(self, destination: int, callback: Callable[[Path], object]) -> None:
        """Trace for the node itself, which wants only the path, and leaves room for users."""
        if len(self._running) < MAX_TRACES // 2:
            running = _Running(destination, 0, lambda it: callback(it.walked), None)
            self._start(running)

    def _start(self, running: _Running) -> None:
        identity, destination, class_id = (
            self._context.random.getrandbits(32),
            running.destination,
            running.class_id,
        )
        self._running[identity] = running
        self._context.timers.after(TIMEOUT_S, lambda: self._finish(identity))
        if not self._route(destination, class_id):
            self._demand(destination, class_id)
        self._launch(identity)

    def _demand(self, destination: int, class_id: int) -> None:
        algorithm = self._algorithm()
        if destination in algorithm.router.names and class_id in algorithm.router.classes:
            algorithm.on_demand(destination, class_id)

    def _route(self, destination: int, class_id: int) -> Path:
        routes = [r for r in self._algorithm().routes() if r.destination == destination]
        own = [route for route in routes if route.class_id == class_id]
        # An algorithm that goes hop by hop may keep one table for all classes.
        shared = [route for route in routes if node_of(route.path[-1]) != destination]
        return next((route.path for route in own + shared), ())

    def _launch(self, identity: int) -> None:
        if running := self._running.get(identity):
            route = self._route(running.destination, running.class_id)
            first = self._neighbours.links.get(route[1]) if len(route) > 1 else None
            if first and first.up:
                running.sent_at = self._context.timers.now
                trace = Trace(identity, running.destination, running.class_id, route, 0, (0, 0, 0))
                self._pass_on(trace)
                self._test_session(identity)
            else:
                self._context.timers.after(POLL_S, lambda: self._launch(identity))

    def _test_session(self, identity: int) -> None:
        """Relays carry a trace whatever the keys, so only a handshake shows that data passes."""
        running = self._running.get(identity)
        if running and running.has_session is False:
            since = running.sent_at - KEYS_PROVEN_FOR_S
            if self._peers.prove_session(running.destination, running.class_id, since):
                running.has_session = True
                if running.has_arrived:
                    self._finish(identity)
            else:
                self._context.timers.after(POLL_S, lambda: self._test_session(identity))

    def _pass_on(self, trace: Trace) -> None:
        route, position = trace.route, trace.position + 1
        if position == len(route):
            if not self._route(trace.destination, trace.class_id):
                self._demand(trace.destination, trace.class_id)
            route += self._route(trace.destination, trace.class_id)[1:]
        link = self._neighbours.links.get(route[position]) if position < len(route) else None
        if link is not None and len(route) <= MAX_HOPS + 1:
            quality = link.quality
            delay, jitter = (min(WORD, round(1000 * ms)) for ms in quality[:2])
            figures = (delay, jitter, round(1e6 * quality.loss))
            onward = Trace(trace.id, trace.destination, trace.class_id, route, position, figures)
            self._send(link.hop, onward)

    def on_trace(self, hop: int, trace: Trace) -> None:
        route, position = trace.route, trace.position
        if not 0 < position < len(route) or hop != hop_back(route[position - 1], route[position]):
            self._context.drops["off_route"] += 1
            return
        if route[0] in self._algorithm().router.names:
            reply = TraceReply(trace.id, route[: position + 1], position - 1, trace.figures)
            self._send(hop, reply)
        else:
            self._context.drops["from_stranger"] += 1
        if trace.destination != self._context.id:
            self._pass_on(trace)

    def on_reply(self, hop: int, reply: TraceReply) -> None:
        walked, position = reply.walked, reply.position
        if position + 1 >= len(walked) or walked[position + 1] != hop:
            self._context.drops["off_route"] += 1
        elif position:
            onward = TraceReply(reply.id, walked, position - 1, reply.figures)
            self._send(hop_back(walked[position - 1], walked[position]), onward)
        elif running := self._running.get(reply.id):
            delay_us, jitter_us, loss_ppm = reply.figures
            running.walked = max(running.walked, walked, key=len)
            running.hops[len(walked)] = {
                "node": hop_name(self._algorithm().router, walked[-1]),
                "rtt_ms": round(1000 * (self._context.timers.now - running.sent_at), 3),
                "delay_ms": delay_us / 1000,
                "jitter_ms": jitter_us / 1000,
                "loss_percent": round(loss_ppm / 1e4, 3),
            }
            if running.has_arrived and running.has_session is not False:
                self._finish(reply.id)

    def _send(self, hop: int, message: Message) -> None:
        if neighbour := self._neighbours.by_hop.get(hop):
            neighbour.monitor.send(message)
            neighbour.monitor.wake()

    def _finish(self, identity: int) -> None:
        if running := self._running.pop(identity, None):
            running.on_end(running)

    def _report(self, running: _Running) -> dict[str, Any]:
        router = self._algorithm().router
        name, is_refused = node_name(router, running.destination), not running.has_session
        cause = (
            f"{name} answers, but no end-to-end handshake with it succeeds: in both hosts' files, "
            "compare both nodes' public_key with what `cpnctl status` shows on that node"
        )
        return {
            "destination": name,
            "class": class_name(router, running.class_id),
            "reached": running.has_arrived and not is_refused,
            "session": running.has_session,
            "cause": cause if running.has_arrived and is_refused else None,
            "path": path_names(router, running.walked),
            "hops": [running.hops[length] for length in sorted(running.hops)],
        }
