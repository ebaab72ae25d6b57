"""Runs a node on the event loop: the engine's events and the node's own timers."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from cpnd.host.forwarder import HostEngine
from cpnd.protocol.node import Node

POLLS_BEFORE_TIMERS = 8
PAUSE_AFTER_FAULT_S = 0.05
LEAST_SLEEP_S = 1.0  # less may be only the gap between reading two clocks

log = logging.getLogger(__name__)


def time_asleep() -> float:
    """How long the host has been suspended since it booted. The node's clock leaves that out."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) - time.monotonic()


class Driver:
    def __init__(self, node: Node, engine: HostEngine, on_failure: Callable[[str], None]) -> None:
        self._node, self._engine, self._on_failure = node, engine, on_failure
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._wake_at = math.inf
        self._is_closed = False
        self._asleep_s = time_asleep()
        self.internal_errors = 0
        self._loop.add_reader(engine.fileno(), self._on_readable)
        self._schedule()

    @contextmanager
    def entered(self) -> Iterator[tuple[Node, float]]:
        """The node and the time, for calls from outside. Any of them may set a timer."""
        try:
            yield self._node, time.monotonic()
        finally:
            self._schedule()

    def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            self._loop.remove_reader(self._engine.fileno())
            if self._timer:
                self._timer.cancel()

    def _on_readable(self) -> None:
        self._poll()
        self._schedule()

    def _poll(self) -> bool:
        self._notice_sleep()
        events = self._engine.poll()
        for event in events:
            try:
                self._node.handle_event(event, time.monotonic())
            except Exception:
                self._note_fault()
        if failure := self._engine.failure():
            self.close()
            self._on_failure(failure)
        return bool(events) and not failure

    def _notice_sleep(self) -> None:
        if (slept_s := time_asleep() - self._asleep_s) >= LEAST_SLEEP_S:
            self._asleep_s += slept_s
            try:
                self._node.resume(slept_s, time.monotonic())
            except Exception:
                self._note_fault()

    def _on_timer(self) -> None:
        self._timer, self._wake_at = None, math.inf
        # After a stall, the replies that a timeout is about to miss are waiting to be read.
        for _ in range(POLLS_BEFORE_TIMERS):
            if not self._poll():
                break
        try:
            self._node.handle_timers(time.monotonic())
        except Exception:
            self._note_fault()
            self._schedule(not_before=time.monotonic() + PAUSE_AFTER_FAULT_S)
        else:
            self._schedule()

    def _schedule(self, not_before: float = 0.0) -> None:
        deadline = max(self._node.next_deadline(), not_before)
        if deadline < self._wake_at and not self._is_closed:
            if self._timer:
                self._timer.cancel()
            # uvloop counts whole milliseconds, and would round a short wait down to a busy loop.
            wait_ms = math.ceil(max(0.0, deadline - time.monotonic()) * 1e3)
            self._timer = self._loop.call_later(wait_ms / 1e3, self._on_timer)
            self._wake_at = deadline

    def _note_fault(self) -> None:
        """A bug that one packet brings out must not end every other flow."""
        self.internal_errors += 1
        log.exception("internal error; please report it")
