"""The wire: a process that carries frames between taps, each direction as a `Line` decides.

It stands in for netem, which many kernels lack and which replays no trace. Frames pass unchanged.
The taps offer no offloads, so the kernel splits a batch of datagrams before the wire sees it.
On a real machine, connected UDP sockets take the place of taps.
Standard input is a socket that brings JSON orders, and the process exits when that closes.
"""

import errno
import gc
import heapq
import itertools
import json
import os
import select
import socket
import time
from contextlib import suppress

from cpnlab.lines import Bottleneck, Line, Shape

ETHERNET_HEADER_BYTES = 14
MAX_FRAME_BYTES = 65_536
MAX_ORDER_BYTES = 65_536
MAX_BYTES_IN_FLIGHT = 256 << 20  # over all links; further frames are dropped
MAX_FRAMES_A_TURN = 64  # from one tap
PRIORITY = 3  # above all that `Rig.realtime` raises
# Waking costs more than carrying a frame, so a busy wire works in turns, this far apart.
TURN_S = 0.0004
BUSY_FRAMES_PER_S = 2500
LOAD_WINDOW_S = 0.02
_DEVICE_DELETED = errno.EBADFD, errno.EFAULT


class _Wire:
    def __init__(self, orders: socket.socket) -> None:
        self._orders = orders
        self._ready = select.epoll()
        self._ready.register(orders, select.EPOLLIN)
        self._taps: dict[int, tuple[Line, int, int]] = {}  # by the tap that sends
        self._links: dict[int, list[Line]] = {}
        self._bottlenecks: dict[str, Bottleneck] = {}
        self._in_flight: list[tuple[float, int, Line, int, bytes]] = []
        self._bytes_in_flight = self._frames = 0
        self._order = itertools.count()

    def run(self) -> None:
        in_flight, waited_on = self._in_flight, [self._ready]
        busy, counted_at = False, time.monotonic()
        while True:
            if busy:
                time.sleep(TURN_S)
            else:
                timeout = max(0.0, in_flight[0][0] - time.monotonic()) if in_flight else None
                # epoll rounds a timeout up to milliseconds; select does not.
                select.select(waited_on, (), (), timeout)
            for tap, _ in self._ready.poll(0):
                if tap in self._taps:
                    self._take_frames(tap)
                elif not self._take_order():
                    return
            now = time.monotonic()
            self._deliver(now)
            if now - counted_at > LOAD_WINDOW_S:
                busy = self._frames > BUSY_FRAMES_PER_S * (now - counted_at)
                self._frames, counted_at = 0, now

    def _take_frames(self, tap: int) -> None:
        (line, far_tap, to_ip_bytes), now = self._taps[tap], time.monotonic()
        for _ in range(MAX_FRAMES_A_TURN):
            try:
                frame = os.read(tap, MAX_FRAME_BYTES)
            except BlockingIOError:
                return
            except OSError as error:  # a socket only passes on an ICMP error
                if error.errno in _DEVICE_DELETED:
                    self._ready.unregister(tap)
                return
            self._frames += 1
            at = line.arrival(len(frame) + to_ip_bytes, now)
            if at is not None and self._bytes_in_flight < MAX_BYTES_IN_FLIGHT:
                self._bytes_in_flight += len(frame)
                heapq.heappush(self._in_flight, (at, next(self._order), line, far_tap, frame))

    def _deliver(self, now: float) -> None:
        in_flight = self._in_flight
        while in_flight and in_flight[0][0] <= now:
            _, _, line, tap, frame = heapq.heappop(in_flight)
            self._bytes_in_flight -= len(frame)
            if line.up:
                try:  # noqa: SIM105 (`suppress` would cost as much as the write)
                    os.write(tap, frame)
                except OSError:
                    pass  # the device is down or gone

    def _take_order(self) -> bool:
        message, taps, _, _ = socket.recv_fds(self._orders, MAX_ORDER_BYTES, 2)
        if not message:
            return False
        order = json.loads(message)
        if "origin" in order:
            for line in itertools.chain(*self._links.values()):
                line.restart(order["origin"])
        else:
            lines = self._links.setdefault(order["link"], [])
            for side, (near, far) in enumerate(zip(taps, reversed(taps), strict=True)):
                seed = f"{order['seed']} {order['link']} {side}"
                lines.append(Line(seed, Shape(), time.monotonic(), self._bottlenecks))
                self._taps[near] = lines[side], far, order["to_ip_bytes"]
                self._ready.register(near, select.EPOLLIN)
            for line, shape in zip(lines, order["shapes"], strict=True):
                line.change(shape)
        self._orders.send(b"done")
        return True


def main() -> None:
    # A link's delay must not depend on how busy the machine is. Some containers forbid this.
    with suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(PRIORITY))
    gc.disable()  # nothing here makes cycles, and a collection would show as jitter
    with suppress(ConnectionError):
        _Wire(socket.socket(fileno=0)).run()


if __name__ == "__main__":
    main()
