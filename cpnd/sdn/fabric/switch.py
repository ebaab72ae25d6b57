"""One connected switch: its ports, its unanswered requests, and how far away it is."""

import itertools
from collections import deque
from typing import Protocol

from cpnd.routing.tables import TokenBucket
from cpnd.sdn.context import Context
from cpnd.sdn.openflow.messages import Barrier, Done, Echo, PortState, Refused, Reply, Request
from cpnd.sdn.tasks import Signal, spawn

MAX_PORTS = 4096
MAX_UNANSWERED = 65_536
ANSWER_TIMEOUT_S = 6
KEEPALIVE_S = 2
ECHO_PATIENCE_S = 0.25
ECHO_SAMPLES = 3  # the least of these is used: a busy moment only ever adds time
PACKETS_PER_S = 2000  # of hosts' frames; the engine's own are not limited
FLOODS_PER_S = 200


class Connection(Protocol):
    def send(self, xid: int, request: Request) -> None: ...

    def close(self, reason: str) -> None:
        """End the connection. The driver then calls `Engine.disconnect`, from a later turn."""


class Switch:
    def __init__(self, context: Context, datapath_id: int, name: str, connection: Connection):
        self.id, self.name, self.connection = datapath_id, name, connection
        self.ports: dict[int, PortState] = {}
        self.trunks: set[int] = set()  # ports that lead to a switch, even if the link has failed
        self.edges: set[int] = set()  # ports that have shown no sign of one
        self.refusing_until = float("-inf")
        self.packet_allowance = TokenBucket(PACKETS_PER_S, PACKETS_PER_S)
        self.flood_allowance = TokenBucket(FLOODS_PER_S, FLOODS_PER_S)
        self.connected = True
        self._context = context
        self._xids = itertools.count()
        self._unanswered: dict[int, tuple[float, Signal[Reply | None]]] = {}
        self._accepted: dict[int, bool] = {}  # the requests that await their barrier
        self._echo_times_s: deque[float] = deque(maxlen=ECHO_SAMPLES)
        self._echoed_at = float("-inf")
        self._echo: Signal[None] | None = None

    @property
    def echo_s(self) -> float:
        """The round trip of the control connection."""
        return min(self._echo_times_s, default=0.0)

    def send(self, request: Request) -> int:
        xid = next(self._xids) % 0xFFFFFFFF + 1  # a switch uses 0 for its own reports
        if self.connected:
            self.connection.send(xid, request)
        return xid

    def ask(self, request: Request) -> Signal[Reply | None]:
        """The reply, or None if the switch has gone."""
        reply: Signal[Reply | None] = Signal()
        if not self.connected:
            reply.set(None)
            return reply
        self._unanswered[self.send(request)] = self._context.now, reply
        if len(self._unanswered) > MAX_UNANSWERED:
            self.connection.close(f"it owes more than {MAX_UNANSWERED} answers")
        return reply

    async def commit(self, *requests: Request) -> bool:
        """Send the requests and a barrier, and learn whether all of them took effect."""
        xids = [self.send(request) for request in requests]
        self._accepted |= dict.fromkeys(xids, True)
        reply = await self.ask(Barrier())
        accepted = [self._accepted.pop(xid) for xid in xids]
        return isinstance(reply, Done) and all(accepted)

    def handle_reply(self, xid: int, reply: Reply) -> None:
        if isinstance(reply, Refused):
            self._context.counters["refusals"] += 1
            self._context.log(f"{self.name} refused a request: {reply.reason}")
            if xid in self._accepted:
                self._accepted[xid] = False
        if waiting := self._unanswered.pop(xid, None):
            waiting[1].set(reply)

    def time_echo(self, max_age_s: float) -> Signal[None]:
        """Is set once `echo_s` is no older than this, or the switch has gone or fallen silent."""
        is_stale = self._context.now - self._echoed_at > max_age_s
        if self._echo is None or (self._echo.is_set and is_stale):
            echo = self._echo = spawn(self._send_echo())
            if self._echo_times_s:  # a silent switch must not hold up the probes of its links
                patience_s = ECHO_PATIENCE_S + 2 * self.echo_s
                self._context.timers.after(patience_s, lambda: echo.set(None))
        return self._echo

    async def _send_echo(self) -> None:
        self._context.counters["echoes"] += 1
        started_at = self._context.now
        if await self.ask(Echo()):
            self._echoed_at = self._context.now
            self._echo_times_s.append(self._echoed_at - started_at)

    def check_alive(self) -> None:
        oldest = next(iter(self._unanswered.values()), None)
        if oldest and self._context.now - oldest[0] > ANSWER_TIMEOUT_S:
            self.connection.close(f"it has not answered for {ANSWER_TIMEOUT_S} s")
        else:
            self.time_echo(KEEPALIVE_S)

    def abandon(self) -> None:
        unanswered, self._unanswered = self._unanswered, {}
        for _, reply in unanswered.values():
            reply.set(None)
