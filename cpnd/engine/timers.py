"""The engine's deadlines. They are worked out once for each batch of packets, not for each one."""

import math

INFINITY = math.inf


class Timer:
    def __init__(self) -> None:
        self.deadline = INFINITY
        self.is_running = self.is_touched = False

    def next_deadline(self) -> float:
        raise NotImplementedError

    def expire(self, now: float) -> None:
        raise NotImplementedError


class Timers:
    def __init__(self) -> None:
        self.running: list[Timer] = []
        self._touched: list[Timer] = []
        self._deadline = INFINITY

    def touch(self, timer: Timer) -> None:
        """Its deadline may have changed."""
        if not timer.is_touched:
            timer.is_touched = True
            self._touched.append(timer)

    def next_deadline(self) -> float:
        """Only `expire` puts it off: to wake for nothing now and then costs less than a search."""
        if self._touched:
            for timer in self._touched:
                timer.is_touched, timer.deadline = False, timer.next_deadline()
                self._deadline = min(self._deadline, timer.deadline)
                if timer.deadline < INFINITY and not timer.is_running:
                    timer.is_running = True
                    self.running.append(timer)
            del self._touched[:]
        return self._deadline

    def expire(self, now: float) -> None:
        self.next_deadline()
        for timer in self.running:
            if timer.deadline <= now:
                self.touch(timer)
                timer.expire(now)
        self.next_deadline()
        running, self.running, self._deadline = self.running, [], INFINITY
        for timer in running:
            timer.is_running = timer.deadline < INFINITY
            if timer.is_running:
                self.running.append(timer)
                self._deadline = min(self._deadline, timer.deadline)
