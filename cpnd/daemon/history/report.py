"""Answers `cpnctl history` from the file: figures in columns, spells and events."""

import itertools
import json
import math
from collections.abc import Collection, Iterator
from sqlite3 import Connection
from typing import NamedTuple

from cpnd.daemon.client import Json
from cpnd.daemon.history.remedies import describe
from cpnd.daemon.history.samples import Subject
from cpnd.daemon.history.spells import Spell
from cpnd.daemon.history.store import TIERS

MAX_POINTS = 1000
MAX_SERIES = 50  # those with the worst loss, and then the most traffic
MAX_LISTED = 1000  # the newest spells, and events
MAX_REACTIONS = 100  # the first events of a spell are searched for what cpnd did
REACTION_S = 2.0  # a sample spans a second, so a move may seem to come before its cause

_FIGURES = """
SELECT subject, CAST((slot * step - :since) / :width AS INTEGER) AS point,
    round(sum(delay_us) / 1e3 / sum(delays), 3),
    CASE WHEN sum(delays) THEN max(worst_delay_us) / 1e3 END,
    round(min(100, 100.0 * sum(lost) / sum(sent)), 3),
    round(min(100, 100.0 * sum(missed) / sum(expected)), 3),
    max(worst_loss_ppm) / 1e4, round(8e-6 * sum(data_bytes) / :width, 6), sum(repeats)
FROM figures WHERE step = :step AND slot >= :since / :step AND slot < :until / :step
    AND subject IN (SELECT value FROM json_each(:chosen))
GROUP BY subject, point
"""
_FIELDS = (
    *("delay_ms", "worst_delay_ms", "loss_percent", "loss_in_percent", "worst_loss_percent"),
    *("load_mbps", "repeats"),
)


class Question(NamedTuple):
    since: float
    until: float
    points: int
    node: str | None = None
    class_name: str | None = None

    def covers(self, subject: Subject) -> bool:
        name, node = subject.name.casefold(), (self.node or "").casefold()
        is_node = not node or node in (name, name.rpartition("#")[0])
        return is_node and (subject.kind == "link" or self.class_name in (None, subject.class_name))


def report(database: Connection, asked: Question, ongoing: Collection[Spell]) -> Json:
    window = _window(database, asked)
    series, has_more = _series(database, asked, window)
    spells = list(itertools.islice(_spells(database, asked), MAX_LISTED + 1))
    events = list(itertools.islice(_events(database, asked), MAX_LISTED + 1))
    cut = {"series": has_more, "spells": spells[MAX_LISTED:], "events": events[MAX_LISTED:]}
    open_keys = {(each.subject, each.trouble, each.start) for each in ongoing}
    return {
        "since": window["since"],
        "until": window["until"],
        "step_s": window["width"],
        "links": [each for each in series if "peer" in each],
        "routes": [each for each in series if "destination" in each],
        "spells": [
            _named(spell.subject)
            | describe(spell, _events_during(database, spell))
            | {"ongoing": (spell.subject, spell.trouble, spell.start) in open_keys}
            for spell in reversed(spells[:MAX_LISTED])
        ],
        "events": events[:MAX_LISTED][::-1],
        "cut_short": [name for name, more in cut.items() if more],
    }


def _window(database: Connection, asked: Question) -> Json:
    """It begins where the history does, if that is later, and takes a tier that reaches there."""
    firsts = {step: _first(database, step) for step in TIERS}
    begins = firsts[max(TIERS)]
    for coarse, fine in itertools.pairwise(sorted(TIERS, reverse=True)):
        if firsts[fine] < begins + coarse:  # it tells the same more exactly
            begins = firsts[fine]
    since = max(asked.since, begins) if begins < asked.until else asked.since
    usable = [step for step in TIERS if firsts[step] <= since] or [max(TIERS)]
    wanted_s = (asked.until - since) / asked.points
    step = max([min(usable), *(each for each in usable if each <= wanted_s / 4)])
    since, until = int(since // step) * step, math.ceil(asked.until / step) * step
    width = step * max(1, math.ceil((until - since) / asked.points / step))
    return {"since": since, "until": until, "step": step, "width": width}


def _first(database: Connection, step: int) -> float:
    (slot,) = database.execute("SELECT min(slot) FROM figures WHERE step = ?", [step]).fetchone()
    return math.inf if slot is None else int(slot) * step


def _series(database: Connection, asked: Question, window: Json) -> tuple[list[Json], bool]:
    ranked = database.execute(
        "SELECT id, kind, name, class FROM figures JOIN subjects ON id = subject "
        "WHERE step = :step AND slot >= :since / :step AND slot < :until / :step "
        "GROUP BY id ORDER BY max(worst_loss_ppm) DESC, sum(data_bytes) DESC",
        window,
    )
    subjects = [(row[0], each) for row in ranked if asked.covers(each := Subject(*row[1:]))]
    points = math.ceil((window["until"] - window["since"]) / window["width"])
    series: dict[int, Json] = {
        number: _named(subject) | {name: [None] * points for name in _FIELDS}
        for number, subject in sorted(subjects[:MAX_SERIES], key=lambda pair: pair[1])
    }
    chosen = {"chosen": json.dumps(list(series))}
    for number, point, *values in database.execute(_FIGURES, window | chosen):
        for name, value in zip(_FIELDS, values, strict=True):
            series[number][name][point] = value
    return list(series.values()), len(subjects) > len(series)


def _named(subject: Subject) -> Json:
    if subject.kind == "link":
        return {"peer": subject.name}
    return {"destination": subject.name, "class": subject.class_name}


def _spells(database: Connection, asked: Question) -> Iterator[Spell]:
    """From the newest, as are the events."""
    rows = database.execute(
        "SELECT * FROM spells WHERE end >= ? AND start <= ? ORDER BY start DESC", asked[:2]
    )
    return (Spell(each, *row[3:]) for row in rows if asked.covers(each := Subject(*row[:3])))


def _events(database: Connection, asked: Question) -> Iterator[Json]:
    rows = database.execute(
        "SELECT event FROM events WHERE time BETWEEN ? AND ? ORDER BY time DESC, rowid DESC",
        asked[:2],
    )
    return (event for (text,) in rows if _is_about(event := json.loads(text), asked))


def _is_about(event: Json, asked: Question) -> bool:
    """One that names no node, such as a reload, bears on all."""
    paths = [path for key in ("old_path", "path") if isinstance(path := event.get(key), list)]
    names = [event.get("peer"), event.get("destination"), *(hop for p in paths for hop in p[1:])]
    kind, class_name = "route" if "class" in event else "link", event.get("class", "")
    subjects = [Subject(kind, name, class_name) for name in names if isinstance(name, str)]
    return not subjects or any(map(asked.covers, subjects))


def _events_during(database: Connection, spell: Spell) -> list[Json]:
    rows = database.execute(
        "SELECT event FROM events WHERE time BETWEEN ? AND ? ORDER BY time, rowid LIMIT ?",
        [spell.start - REACTION_S, spell.end + REACTION_S, MAX_REACTIONS],
    )
    return [json.loads(text) for (text,) in rows]
