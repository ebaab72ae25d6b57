"""`cpnlab agent`: runs one node for the controller at the other end of standard input and output.

The controller starts it as the first process of a PID namespace, and it keeps its files and its
daemon's network in namespaces too. So however it ends, the kernel removes all that it made.
"""

import os
import queue
import signal
import sys
import threading
import time
from contextlib import nullcontext
from typing import NoReturn

from pydantic import ValidationError

from cpnd import __version__
from cpnd.files import InputError, validation_problems
from cpnlab.netns import LabError, obstacle
from cpnlab.netns.namespace import call_libc
from cpnlab.netns.runner import check_congestion_controls, play
from cpnlab.remote import messages
from cpnlab.remote.links import resolve
from cpnlab.remote.station import M, Station

# From linux/sched.h and linux/mount.h.
_CLONE_NEWNS = 0x20000
_MS_RDONLY, _MS_REMOUNT, _MS_BIND, _MS_REC, _MS_PRIVATE = 1, 32, 1 << 12, 1 << 14, 1 << 18


class _Controller:
    """A thread answers pings, and ends the process when they stop."""

    def __init__(self) -> None:
        self.station: Station | None = None
        self._orders: queue.SimpleQueue[messages.Message] = queue.SimpleQueue()
        self._writing = threading.Lock()
        signal.signal(signal.SIGALRM, _leave)
        signal.alarm(messages.SILENCE_S)
        threading.Thread(target=self._listen, daemon=True).start()

    def send(self, message: messages.Message) -> None:
        line = message.line()
        with self._writing:
            sys.stdout.buffer.write(line)
            sys.stdout.buffer.flush()

    def receive(self, kind: type[M]) -> M:
        message = self._orders.get()
        assert isinstance(message, kind)
        return message

    def _listen(self) -> None:
        try:
            for line in sys.stdin.buffer:
                at, message = time.monotonic(), messages.TO_AGENT.decode(line)
                signal.alarm(messages.SILENCE_S)
                if isinstance(message, messages.Ping):
                    self._answer(message, at)
                else:
                    self._orders.put(message)
        finally:
            _leave()

    def _answer(self, ping: messages.Ping, at: float) -> None:
        heard, in_flight = [], 0
        if self.station and self.station.beacons:
            self.station.beacons.send()
            heard = self.station.beacons.heard()
            self.station.traffic.ahead_s |= ping.ahead_s
            records = list(self.station.traffic.records)
            in_flight = sum(each.sent_count - each.received_count for each in records)
        self.send(messages.Pong(ping.sent_at, at, heard, in_flight))


def _leave(*_: object) -> NoReturn:
    os._exit(0)


def serve() -> NoReturn:
    controller = _Controller()
    controller.send(messages.Hello(__version__))
    try:
        _run(controller)
    except ValidationError as error:  # a plug-in is missing here
        controller.send(messages.Failure(validation_problems(error)[0][1], True))
    except (InputError, LabError, OSError) as error:
        controller.send(messages.Failure(str(error), isinstance(error, InputError)))
    _leave()


def _run(controller: _Controller) -> None:
    plan = controller.receive(messages.Plan)
    if lacking := obstacle():
        raise LabError(f"a host needs {lacking}")
    station = controller.station = Station(plan, resolve(plan.addresses, plan.ipv6), controller)
    check_congestion_controls(station.scenario)
    _shield_host()
    with station, station.rig.realtime() if plan.realtime else nullcontext():
        controller.send(messages.Ready(station.engine))
        station.add_flows(controller.receive(messages.Play).origins)
        if (late_s := station.now) > 0:
            raise LabError(f"it was ready {late_s:.1f} s after the others had begun; is it busy?")
        played = play(station, station.scenario)
        controller.send(messages.Ended())

        controller.receive(messages.Collect)
        station.stop_flows()
        for number, record in enumerate(station.records):
            if station.name in (record.flow.source, record.flow.destination):
                controller.send(messages.FlowSeen(number, record.export()))
        carried = [(*way, count) for way, count in played.carried_bytes.items()]
        sent = played.data_bytes, played.control_bytes
        controller.send(messages.Totals(*sent, carried, played.late_s, station.dropped()))
        controller.receive(messages.Message)  # none comes: the controller hangs up


def _shield_host() -> None:
    """From here on, /run is ours and /etc is read-only. That also hides the host's own services."""
    call_libc("unshare", _CLONE_NEWNS)
    call_libc("mount", None, b"/", None, _MS_REC | _MS_PRIVATE, None)
    call_libc("mount", b"cpnlab", b"/run", b"tmpfs", 0, b"mode=700")
    call_libc("mount", b"/etc", b"/etc", None, _MS_BIND | _MS_REC, None)
    call_libc("mount", None, b"/etc", None, _MS_BIND | _MS_REMOUNT | _MS_RDONLY, None)
