"""Keeps a running daemon's history. The file is touched only from threads."""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta

from cpnd.common.background import in_thread
from cpnd.daemon.client import DaemonError, Json
from cpnd.daemon.history.journal import Journal
from cpnd.daemon.history.report import MAX_POINTS, Question, report
from cpnd.daemon.history.store import Store
from cpnd.daemon.service import Service
from cpnd.daemon.topics.streams import KEPT_EVENTS
from cpnd.files import InputError

BUSY_S, IDLE_S = 1.0, 5.0  # between samples
MAX_BUSY_SHARE = 0.002  # of the time, so a node with very many links looks less often
RETRY_S = 60.0
LAST_WRITE_TIMEOUT_S = 2.0
DEFAULT_SPAN_S = 86_400

log = logging.getLogger(__name__)

_FAULT = "internal error in the history; please report it"
_Time = Annotated[float, Meta(ge=0, le=1e11)]


class _Arguments(msgspec.Struct):
    since: _Time | None = None
    until: _Time | None = None
    points: Annotated[int, Meta(ge=1, le=MAX_POINTS)] = 60
    destination: str | None = None
    class_name: str | None = msgspec.field(name="class", default=None)


class Recorder:
    def __init__(self, service: Service, path: Path) -> None:
        self._service, self._store = service, Store(path)
        with service.driver.entered() as (node, _):
            self._journal = Journal(node, service.engine, time.time())
        self._disk = asyncio.Lock()
        self._written_at = time.monotonic()
        self._error: str | None = None
        self._has_started = False

    def start(self) -> None:
        self._has_started = True
        self._journal.add_event({"time": round(time.time(), 3), "event": "started"})
        self._service.spawn(self._follow_events())
        self._service.spawn(self._sample())

    async def stop(self) -> None:
        if self._has_started:
            self._journal.add_event({"time": round(time.time(), 3), "event": "stopped"})
            with _contained(), contextlib.suppress(TimeoutError):
                self._look()
                await asyncio.wait_for(self._write(), LAST_WRITE_TIMEOUT_S)

    def problems(self) -> list[str]:
        return [f"the history is not being saved: {self._error}"] if self._error else []

    async def _follow_events(self) -> None:
        async for event in self._service.events.follow(KEPT_EVENTS):
            with _contained():
                self._journal.add_event(event)

    async def _sample(self) -> None:
        costs_s = deque([0.0], maxlen=3)  # the least counts, as one may hold a garbage collection
        while True:
            began_s, is_busy = time.thread_time(), False
            with _contained():
                is_busy = self._look()
            costs_s.append(time.thread_time() - began_s)
            due_s = RETRY_S if self._error else self._journal.patience_s
            if time.monotonic() - self._written_at >= due_s and not self._disk.locked():
                self._service.spawn(self._write())
            await asyncio.sleep(max(BUSY_S if is_busy else IDLE_S, min(costs_s) / MAX_BUSY_SHARE))

    def _look(self) -> bool:
        with self._service.driver.entered() as (node, now):
            node.set_time(now)  # a route's figures age by it
            return self._journal.look(time.time())

    async def _write(self) -> None:
        async with self._disk:
            batch, self._written_at = self._journal.take(), time.monotonic()
            try:
                await in_thread(lambda: self._store.write(batch))
            except DaemonError as error:
                self._journal.put_back(batch)
                if str(error) != self._error:
                    log.warning("cannot save the history: %s", error)
                self._error = str(error)
            except Exception:
                log.exception(_FAULT)
            else:
                self._error = None

    async def answer(self, arguments: Json) -> Json:
        asked = _question(arguments)
        self._look()
        await asyncio.shield(self._write())
        ongoing = self._journal.ongoing

        def read() -> Json:
            with self._store.opened() as database:
                return report(database, asked, ongoing)

        async with self._disk:
            answer = await in_thread(read)
        lost = [f"{self._journal.dropped:,} records were lost"] * bool(self._journal.dropped)
        found = any(answer[key] for key in ("links", "routes", "spells"))
        if asked.node and not found:  # a node that has left the file still has its history
            try:
                self._service.network.node(asked.node.partition("#")[0])
            except ValueError as error:
                raise InputError(str(error)) from None
        return answer | {"problems": self.problems() + lost}


@contextlib.contextmanager
def _contained() -> Iterator[None]:
    """A fault in keeping the history must not end the routing."""
    try:
        yield
    except Exception:
        log.exception(_FAULT)


def _question(arguments: Json) -> Question:
    try:
        given = msgspec.convert(arguments, _Arguments)
    except msgspec.ValidationError as error:
        raise InputError(f"history: {error}") from None
    until = time.time() if given.until is None else given.until
    since = max(0, until - DEFAULT_SPAN_S) if given.since is None else given.since
    if since >= until:
        raise InputError("--since must come before --until, which by default is now")
    return Question(since, until, given.points, given.destination, given.class_name)
