"""Asks every node which version it has. The question floods, and the answers retrace its way."""

from collections.abc import Callable
from dataclasses import dataclass, field

from cpnd import __version__
from cpnd.membership.protocol.messages import (
    MAX_CALLED,
    MAX_REPORTS,
    MAX_ROWS,
    Present,
    Report,
    RollCall,
)
from cpnd.protocol.extensions import Port
from cpnd.routing.base import Link
from cpnd.routing.tables import LruTable, TokenBucket

GATHER_S = 0.01  # answers that come within this go on together
REMEMBERED_CALLS = 256
CALLS = (5.0, 20.0)  # from all neighbours: a second, and at once

Row = tuple[int, int, int]
"""A node, the version that it runs, and the newest that it holds."""


@dataclass(slots=True)
class _Call:
    caller: Link | None
    on_answer: Callable[[Present], object] | None = None
    rows: list[Row] = field(default_factory=list)
    reports: list[Report] = field(default_factory=list)


class Roll:
    def __init__(self, port: Port, own_row: Callable[[], Row]) -> None:
        self._port, self._own_row = port, own_row
        self.own_report: Callable[[], Report] = lambda: Report(port.id, __version__)
        self._calls: LruTable[int, _Call] = LruTable(REMEMBERED_CALLS)
        self._budget = TokenBucket(*CALLS)

    def call(self, on_answer: Callable[[Present], object]) -> None:
        """Any message may be lost, so the caller repeats this until it has heard enough."""
        self._pass_on(self._port.random.getrandbits(32), _Call(None, on_answer), set())

    def on_call(self, link: Link, message: RollCall) -> None:
        if message.id not in self._calls and self._budget.take(self._port.now):
            self._pass_on(message.id, _Call(link), {link.peer, *message.called})

    def _pass_on(self, call_id: int, call: _Call, called: set[int]) -> None:
        self._calls[call_id] = call
        links = [
            link
            for link in self._port.links.values()
            if link.up and link.peer not in called and self._port.supports(link)
        ]
        # Naming them spares a full mesh a message on every link.
        message = RollCall(call_id, [link.peer for link in links[:MAX_CALLED]])
        for link in links:
            self._port.send(link, message)
        self.on_present(Present(call_id, [self._own_row()], [self.own_report()]))

    def on_present(self, message: Present) -> None:
        if (call := self._calls.get(message.id)) is None:
            return
        if call.on_answer:
            call.on_answer(message)
            return
        rows, reports = len(call.rows + message.rows), len(call.reports + message.reports)
        if rows > MAX_ROWS or reports > MAX_REPORTS:
            self._answer(message.id, call)
        if not call.rows and message.rows:
            self._port.after(GATHER_S, lambda: self._answer(message.id, call))
        call.rows += message.rows
        call.reports += message.reports

    def _answer(self, call_id: int, call: _Call) -> None:
        if call.rows and call.caller:
            self._port.send(call.caller, Present(call_id, call.rows, call.reports))
        call.rows, call.reports = [], []
