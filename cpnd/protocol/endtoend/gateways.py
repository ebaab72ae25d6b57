"""Ranks the gateways of a prefix that has several, for as long as traffic goes there.

Echoes tell which gateways live and which prefixes each has lost, under any routing algorithm. They
also keep a route and a session ready to each, so that a flow moves with no search or handshake.
"""

import math
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from cpnd.engine import wire
from cpnd.engine.events import Unroutable
from cpnd.engine.interface import MAX_WAITING_PACKETS, ClassRule, WirePrefix
from cpnd.engine.wire import signed32
from cpnd.protocol.context import Context
from cpnd.protocol.endtoend.signalling import Signalling
from cpnd.protocol.plan import Ownership
from cpnd.protocol.timers import Timer
from cpnd.routing.base import Algorithm, Message
from cpnd.routing.goals import Quality
from cpnd.routing.paths import U16, U32

BUSY_INTERVAL_S = 0.2
QUIET_INTERVAL_S = 2.0
IDLE_SHARE = 0.05  # between those two, the interval is this much of the time since the last packet
FIRST_ROUND_TRIP_S = 0.5  # before any answer, which may need a route and a handshake
RETRY_INTERVAL_S = 0.04  # while an answer is overdue
MISSES = 12  # retries in a row; a path that loses a fifth each way misses them once in 200,000
GRACE_S = 0.15  # for the other gateways, after the first has answered a new watch
LONGEST_HOLD_S = 1.0
RANK_INTERVAL_S = 1.0
IDLE_S = 60.0


class Echo(Message, tag=1):
    stamp: U32
    class_id: U16


class EchoReply(Message, tag=2):
    stamp: U32
    class_id: U16
    lost: tuple[U32, ...] = ()  # the checksums of the shared prefixes that the sender cannot reach


def _checksum(prefix: WirePrefix) -> int:
    return zlib.crc32(prefix[0] + bytes([prefix[1]]))


@dataclass(slots=True)
class _Gateway:
    node: int
    answered_at: float = -math.inf
    asked_at: float = -math.inf
    unanswered_since: float = math.inf
    round_trip_s: float = FIRST_ROUND_TRIP_S
    misses: int = 0
    cost: float = math.inf
    lost: frozenset[int] = frozenset()

    @property
    def is_dead(self) -> bool:
        return self.misses >= MISSES

    @property
    def works(self) -> bool:
        return self.answered_at > -math.inf and not self.is_dead

    def is_overdue(self, now: float) -> bool:
        return now - self.unanswered_since > 2 * self.round_trip_s

    def answers(self, now: float) -> bool:
        return self.works and not self.is_overdue(now)


@dataclass(slots=True, eq=False)
class _Watch:
    """One class's traffic to all the prefixes that have the same gateways."""

    members: tuple[int, ...]
    class_id: int
    gateways: dict[int, _Gateway]
    used_at: float
    hold_until: float
    choice: tuple[int, ...] = ()
    held: list[bytes] = field(default_factory=list)
    packets: int = 0
    ranked_at: float = -math.inf
    timer: Timer | None = None

    def choice_for(self, checksum: int) -> tuple[int, ...]:
        """If all have lost the prefix, moving its flows would only break them."""
        serving = tuple(node for node in self.choice if checksum not in self.gateways[node].lost)
        return serving or self.choice


class Gateways:
    def __init__(
        self, context: Context, signalling: Signalling, algorithm: Callable[[], Algorithm]
    ) -> None:
        self._context, self._signalling, self._algorithm = context, signalling, algorithm
        self._engine, self._timers = context.engine, context.timers
        self._groups: dict[tuple[int, ...], dict[int, int]] = {}  # by members: prefix checksums
        self._lost: tuple[int, ...] = ()
        self._members: dict[int, tuple[int, ...]] = {}
        self._watches: dict[tuple[tuple[int, ...], int], _Watch] = {}
        signalling.listen(EchoReply, self._on_reply)
        signalling.listen(Echo, self._answer)

    def set_lost(self, prefixes: Iterable[WirePrefix]) -> None:
        """Those of this node's own that sources should take to another gateway."""
        self._lost = tuple(sorted(map(_checksum, prefixes)))

    def _answer(self, node: int, echo: Echo) -> None:
        self._signalling.send(node, EchoReply(echo.stamp, echo.class_id, self._lost))

    def configure(self, ownership: Ownership, rules: tuple[ClassRule, ...]) -> None:
        """Tell the engine who owns what. A group whose members are the same keeps its ranking."""
        stale, self._members = self._members.keys() - ownership.groups.keys(), ownership.groups
        self._groups = {}
        for prefix, owner in ownership.owners:
            if members := self._members.get(owner):
                self._groups.setdefault(members, {})[owner] = _checksum(prefix)
        classes = {0, *(rule.class_id for rule in rules)}
        for watch in list(self._watches.values()):
            if watch.members not in self._groups or watch.class_id not in classes:
                self._end(watch)
        for members in self._groups:
            self._publish(members)
        self._engine.set_prefixes(ownership.owners)
        for group in stale:
            self._engine.set_gateways(group, (), {})

    def hold(self, event: Unroutable) -> bool:
        """Take a packet that the engine could not place, if it lacks only a choice of gateway."""
        packet, members = event.packet, self._members.get(event.group)
        if not members or self._context.id in members:
            return False
        key, now = (members, event.class_id), self._timers.now
        if (watch := self._watches.get(key)) is None:
            gateways = {node: _Gateway(node) for node in members}
            watch = self._watches[key] = _Watch(*key, gateways, now, now + LONGEST_HOLD_S)
            self._tick(watch)
        if watch.choice:
            self._publish(members, [packet])
        elif len(watch.held) < MAX_WAITING_PACKETS:
            watch.held.append(packet)
        else:
            self._context.drops["waiting_queue_full"] += 1
        return True

    def _tick(self, watch: _Watch) -> None:
        now, class_id = self._timers.now, watch.class_id
        packets = sum(self._engine.usage(node, class_id).packets for node in watch.members)
        if packets > watch.packets:
            watch.used_at = now
        watch.packets = packets
        if now - watch.used_at > IDLE_S:
            self._end(watch)
            self._publish(watch.members)
            return
        # While all are silent the fault is likely ours, and moving flows would only break them.
        has_witness = any(each.answers(now) for each in watch.gateways.values())
        hurried = [self._ask(watch, each, has_witness) for each in watch.gateways.values()]
        delay_s = RETRY_INTERVAL_S if any(hurried) else BUSY_INTERVAL_S
        watch.timer = self._timers.after(delay_s, lambda: self._tick(watch))
        self._rank(watch)

    def _ask(self, watch: _Watch, gateway: _Gateway, has_witness: bool) -> bool:
        """Send an echo if one is due. Returns whether the next tick should come soon."""
        now = self._timers.now
        is_overdue = gateway.is_overdue(now)
        is_on_trial = not gateway.is_dead and (has_witness or not is_overdue)
        is_pressing = is_on_trial and not gateway.answers(now)
        interval_s = min(max(IDLE_SHARE * (now - watch.used_at), BUSY_INTERVAL_S), QUIET_INTERVAL_S)
        if is_pressing or now - gateway.asked_at > interval_s - RETRY_INTERVAL_S / 2:
            gateway.misses += is_on_trial and is_overdue
            gateway.asked_at, gateway.unanswered_since = now, min(now, gateway.unanswered_since)
            self._signalling.send(
                gateway.node, Echo(wire.stamp_of(now), watch.class_id), watch.class_id
            )
        return is_on_trial and gateway.unanswered_since <= now

    def _on_reply(self, node: int, reply: EchoReply) -> None:
        now = self._timers.now
        sample_s = max(0, signed32(wire.stamp_of(now) - reply.stamp)) / 1e6
        for watch in self._watches.values():
            if watch.class_id == reply.class_id and (gateway := watch.gateways.get(node)):
                weight = 0.25 if gateway.works else 1.0
                gateway.round_trip_s += weight * (sample_s - gateway.round_trip_s)
                gateway.answered_at, gateway.unanswered_since, gateway.misses = now, math.inf, 0
                watch.hold_until = min(watch.hold_until, now + GRACE_S)
                if (lost := frozenset(reply.lost)) != gateway.lost:
                    gateway.lost = lost
                    self._publish(watch.members)
                self._rank(watch)

    def _rank(self, watch: _Watch) -> None:
        now = self._timers.now
        working = [each for each in watch.gateways.values() if each.works]
        if not watch.choice and len(working) < len(watch.members) and now < watch.hold_until:
            return
        is_priced = all(each.cost < math.inf for each in working)
        if working and not (is_priced and now - watch.ranked_at < RANK_INTERVAL_S):
            self._price(watch)
        # One that has yet to answer comes last, and so only keeps the flows that it has.
        alive = (each for each in watch.gateways.values() if not each.is_dead)
        choice = tuple(each.node for each in sorted(alive, key=lambda each: each.cost))
        if choice != watch.choice:
            if watch.choice and set(choice) != set(watch.choice):
                names = self._algorithm().router.names
                self._context.listener("gateways", {"working": [names[node] for node in choice]})
            held, watch.held, watch.choice = watch.held, [], choice
            self._publish(watch.members, held)

    def _price(self, watch: _Watch) -> None:
        algorithm, watch.ranked_at = self._algorithm(), self._timers.now
        goal = algorithm.router.classes[watch.class_id].goal
        routes = {r.destination: r for r in algorithm.routes() if r.class_id == watch.class_id}
        for node, gateway in watch.gateways.items():
            measured = routes[node].quality if node in routes else None
            quality = measured or Quality(delay_ms=500 * gateway.round_trip_s)
            gateway.cost = goal(quality) if gateway.works else math.inf

    def _publish(self, members: tuple[int, ...], held: list[bytes] | None = None) -> None:
        watches = [watch for watch in self._watches.values() if watch.members == members]
        groups = self._groups[members]
        for left, (group, checksum) in enumerate(groups.items(), 1 - len(groups)):
            choices = {watch.class_id: watch.choice_for(checksum) for watch in watches}
            # The held packets may be for any of these groups, so they go with the last.
            self._engine.set_gateways(group, members, choices, () if left else held or ())

    def _end(self, watch: _Watch) -> None:
        if watch.timer:
            watch.timer.cancel()
        self._context.drops["unreachable"] += len(watch.held)
        del self._watches[watch.members, watch.class_id]

    def rows(self) -> list[dict[str, Any]]:
        router, now = self._algorithm().router, self._timers.now
        return [
            {
                "gateways": ", ".join(router.names[node] for node in watch.members),
                "class": router.classes[watch.class_id].name,
                "best": router.names[watch.choice[0]] if watch.choice else None,
                "silent": [
                    router.names[n] for n, g in watch.gateways.items() if not g.answers(now)
                ],
                "cut_off": [
                    router.names[n]
                    for n, g in watch.gateways.items()
                    if not g.lost.isdisjoint(self._groups[watch.members].values())
                ],
            }
            for watch in self._watches.values()
        ]
