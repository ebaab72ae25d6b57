"""The control topics that go on: events and captured packets."""

import asyncio
import json
import logging
import time
from collections import deque
from collections.abc import AsyncGenerator, Mapping
from typing import Any

from cpnd.common.logs import describe_event
from cpnd.daemon.client import DaemonError, Json
from cpnd.host.forwarder import HostEngine

KEPT_EVENTS = 1024
CAPTURE_INTERVAL_S = 0.02
CAPTURE_BATCH = 256

log = logging.getLogger(__name__)


class EventLog:
    """Logs events, and keeps the latest. All readers share them, so a slow one costs nothing."""

    def __init__(self) -> None:
        self._kept: deque[str] = deque(maxlen=KEPT_EVENTS)  # as JSON, they take far less memory
        self._total = 0
        self._arrival = asyncio.Event()

    def add(self, kind: str, details: Mapping[str, Any], *, logged: bool = True) -> None:
        event = {"time": round(time.time(), 3), "event": kind, **details}
        self._kept.append(json.dumps(event, default=str))
        self._total += 1
        self._arrival.set()
        self._arrival.clear()
        if logged:
            log.info("%s %s", kind, describe_event(details), extra={"kind": kind})

    def recent(self, count: int) -> list[Json]:
        return [json.loads(each) for each in list(self._kept)[-count:]] if count else []

    async def follow(self, history: int) -> AsyncGenerator[Json, None]:
        position = self._total - min(history, len(self._kept))
        while True:
            behind = self._total - position
            if not behind:
                await self._arrival.wait()
            elif (missed := behind - len(self._kept)) > 0:
                position += missed
                yield {"time": round(time.time(), 3), "event": "events_missed", "count": missed}
            else:
                position += 1
                yield json.loads(self._kept[-behind])


class Tap:
    """The engine's copies of packets, for one reader at a time."""

    def __init__(self, engine: HostEngine) -> None:
        self._engine = engine
        self._reader: object | None = None
        self._missed = 0

    async def follow(self) -> AsyncGenerator[Json, None]:
        """Batches, often empty, of [wall time, hop, outgoing, data, payload]."""
        if self._reader:
            raise DaemonError("another capture is running; the daemon serves one at a time")
        self._reader = reader = object()
        log.info("a capture has started")
        wall_clock_ahead_s = time.time() - time.monotonic()
        self._engine.start_capture()
        try:
            while self._reader is reader:
                records = self._engine.take_captured()
                for start in range(0, len(records) or 1, CAPTURE_BATCH):
                    batch = records[start : start + CAPTURE_BATCH]
                    yield {"records": [(at + wall_clock_ahead_s, *rest) for at, *rest in batch]}
                    await asyncio.sleep(0)
                await asyncio.sleep(CAPTURE_INTERVAL_S)
        finally:
            if self._reader is reader:
                self.stop()

    def stop(self) -> int:
        """End the capture. Returns how many packets it missed because its reader was too slow."""
        if self._reader:
            self._reader, self._missed = None, self._engine.stop_capture()
        return self._missed
