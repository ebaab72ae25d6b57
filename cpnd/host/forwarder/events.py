"""The engine's events on their way to the node's thread."""

import os
import threading
from collections import deque

from cpnd.engine import wire
from cpnd.engine.events import (
    Confirmed,
    Demand,
    DeviceQuery,
    Event,
    Frame,
    Handshake,
    LinkBusy,
    Sealed,
    Unroutable,
)

# They wait in three lanes, so that neither data nor strangers can delay or crowd out control.
CONTROL_LANE, PARCEL_LANE, STRANGER_LANE = range(3)
LANE_EVENTS = (8192, 4096, 512)
LANE_BYTES = 8 << 20
LANE_FULL = ("control_queue_full", "parcel_queue_full", "stranger_queue_full")
EVENTS_PER_POLL = 64  # from each lane


def lane_of(event: Event) -> int:
    if isinstance(event, (Handshake, Unroutable, DeviceQuery)):
        return STRANGER_LANE
    if isinstance(event, Sealed) or (isinstance(event, Frame) and event.body[0] == wire.CARRIER):
        return PARCEL_LANE
    return CONTROL_LANE


class EventQueue:
    """`bell` is readable from a `ring` until all have been taken."""

    def __init__(self) -> None:
        self.bell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self.dropped = [0 for _ in LANE_EVENTS]
        self._lanes: list[deque[tuple[Event, int]]] = [deque() for _ in LANE_EVENTS]
        self._sizes = [0 for _ in LANE_EVENTS]
        self._lock, self._is_ringing = threading.Lock(), False

    def add(self, event: Event) -> None:
        number = lane_of(event)
        lane, size = self._lanes[number], sum([len(each) for each in event if type(each) is bytes])
        with self._lock:
            is_full = len(lane) >= LANE_EVENTS[number] or self._sizes[number] + size > LANE_BYTES
            # These three are never repeated, and the tables that they come from bound them.
            if is_full and not isinstance(event, (Confirmed, LinkBusy, Demand)):
                self.dropped[number] += 1
            else:
                lane.append((event, size))
                self._sizes[number] += size

    def ring(self) -> None:
        with self._lock:
            if not self._is_ringing:
                self._is_ringing = True
                os.eventfd_write(self.bell, 1)

    def take(self) -> list[Event]:
        events = []
        with self._lock:
            for number, lane in enumerate(self._lanes):
                for _ in range(min(len(lane), EVENTS_PER_POLL)):
                    event, size = lane.popleft()
                    self._sizes[number] -= size
                    events.append(event)
            if self._is_ringing and not any(self._lanes):
                self._is_ringing = False
                os.eventfd_read(self.bell)
        return events

    def close(self) -> None:
        os.close(self.bell)
