"""Finds the bad spells in samples and events. It does no I/O, and its times are the caller's."""

from collections import deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from cpnd.daemon.history.samples import Reading, Sample, Subject

WINDOW_S = 5.0  # loss is judged over this long, and a spell ends after this long without trouble
LOSS_SHARE = 0.03  # a call becomes hard to follow
LEAST_LOST = 3  # fewer may be chance
EXTRA_DELAY_MS = 50.0  # above the usual, and at least double it
USUAL_DELAY_S = 120.0  # a route's usual delay is its least of one or two such periods

DOWN, LOSS_OUT, LOSS_IN, DELAY = "down", "loss_out", "loss_in", "delay"


@dataclass
class Spell:
    subject: Subject
    trouble: str
    start: float
    end: float
    packets: int = 0
    lost: float = 0
    worst_delay_ms: float | None = None
    usual_delay_ms: float | None = None
    data_bytes: int = 0
    repeats: int = 0
    copies: int = 0


@dataclass
class _Entry:
    start: float
    end: float
    sample: Sample

    def counts(self, trouble: str) -> tuple[int, float]:
        sample = self.sample
        return (
            (sample.expected, sample.missed) if trouble == LOSS_IN else (sample.sent, sample.lost)
        )


class _Usual:
    def __init__(self) -> None:
        self._least = self._least_before = float("inf")
        self._period = 0

    def add(self, delay_ms: float, now: float) -> float:
        if (period := int(now / USUAL_DELAY_S)) != self._period:
            self._period, self._least_before, self._least = period, self._least, delay_ms
        self._least = min(self._least, delay_ms)
        return min(self._least, self._least_before)


class Spells:
    def __init__(self) -> None:
        self.open: dict[tuple[Subject, str], Spell] = {}
        self._windows: dict[Subject, deque[_Entry]] = {}
        self._usual: dict[Subject, _Usual] = {}
        self._ended: list[Spell] = []

    def link_down(self, link: Subject, now: float) -> None:
        self.open.setdefault((link, DOWN), Spell(link, DOWN, now, now))

    def link_up(self, link: Subject, now: float) -> None:
        if spell := self.open.pop((link, DOWN), None):
            spell.end = now
            self._ended.append(spell)

    def add(self, reading: Reading, start: float, end: float) -> None:
        subject, delay_ms = reading.subject, reading.sample.delay_ms
        if not reading.is_own:
            return
        window = self._windows.setdefault(subject, deque())
        window.append(_Entry(start, end, reading.sample))
        while window[0].end <= end - WINDOW_S:
            window.popleft()
        for trouble in LOSS_OUT, LOSS_IN:
            packets, lost = map(sum, zip(*(each.counts(trouble) for each in window), strict=True))
            if lost >= max(LEAST_LOST, LOSS_SHARE * packets):
                lossy = [each for each in window if _is_lossy(*each.counts(trouble))]
                if lossy:
                    self._extend(subject, trouble, lossy[0].start, lossy[-1].end)
        if delay_ms is not None:
            usual_ms = reading.least_delay_ms or self._usual.setdefault(subject, _Usual()).add(
                delay_ms, end
            )
            if delay_ms > usual_ms + max(EXTRA_DELAY_MS, usual_ms):
                spell = self._extend(subject, DELAY, start, end)
                spell.worst_delay_ms = max(delay_ms, spell.worst_delay_ms or 0)
                spell.usual_delay_ms = spell.usual_delay_ms or usual_ms

    def _extend(self, subject: Subject, trouble: str, start: float, end: float) -> Spell:
        spell = self.open.setdefault((subject, trouble), Spell(subject, trouble, start, start))
        for entry in self._windows[subject]:
            if spell.end < entry.end <= end:
                packets, lost = entry.counts(trouble)
                spell.packets, spell.lost = spell.packets + packets, spell.lost + lost
                spell.data_bytes += entry.sample.data_bytes
                spell.repeats += entry.sample.repeats
                spell.copies += entry.sample.copies
        spell.end = max(spell.end, end)
        return spell

    def take_ended(self, now: float, links: Collection[str]) -> Iterator[Spell]:
        """`links` are down, and should not be. Another's outage lasts no longer, or was none."""
        for key, spell in list(self.open.items()):
            if spell.trouble != DOWN:
                if now - spell.end > WINDOW_S:
                    self._ended.append(self.open.pop(key))
            elif spell.subject.name in links:
                spell.end = now
            elif self.open.pop(key).end > spell.start:
                self._ended.append(spell)
        self._windows = {s: w for s, w in self._windows.items() if now - w[-1].end < USUAL_DELAY_S}
        self._usual = {s: usual for s, usual in self._usual.items() if s in self._windows}
        ended, self._ended = self._ended, []
        return iter(ended)


def _is_lossy(packets: int, lost: float) -> bool:
    return lost > 0 and lost >= LOSS_SHARE * packets
