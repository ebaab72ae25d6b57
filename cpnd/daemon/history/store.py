"""The history's file: SQLite, with figures at four resolutions. Every call here blocks."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import astuple, dataclass, field
from pathlib import Path
from sqlite3 import SQLITE_CORRUPT, SQLITE_NOTADB, Connection, Error, connect

from cpnd.daemon.client import DaemonError, Json
from cpnd.daemon.history.samples import Sample, Subject
from cpnd.daemon.history.spells import Spell

FORMAT = 1
# Seconds in a slot, and how many slots are kept. They go by count and not by age, so a wall clock
# that jumps erases nothing.
TIERS = {1: 900, 10: 6 * 360, 60: 2 * 1440, 600: 7 * 144 + 1}
MAX_EVENTS = 50_000
MAX_SPELLS = 20_000
MAX_BYTES = 64 << 20
WRITES_PER_TRIM = 10

_SUMS = Sample._fields[1:]
_SCHEMA = f"""
BEGIN;
CREATE TABLE subjects (id INTEGER PRIMARY KEY, kind, name, class, UNIQUE (kind, name, class));
CREATE TABLE figures (
    step, slot, subject, delays, delay_us, worst_delay_us, worst_loss_ppm, {", ".join(_SUMS)},
    PRIMARY KEY (step, slot, subject)
) WITHOUT ROWID;
CREATE TABLE events (time, event);
CREATE INDEX events_by_time ON events (time);
CREATE TABLE spells (
    kind, name, class, trouble, start, end, packets, lost, worst_delay_ms, usual_delay_ms,
    data_bytes, repeats, copies, UNIQUE (start, kind, name, class, trouble)
);
PRAGMA user_version = {FORMAT};
COMMIT;
"""
_ADD_FIGURES = f"""
INSERT INTO figures
SELECT :step, CAST(time / :step AS INTEGER) AS slot, id, count(delay_ms),
    CAST(total(1000 * delay_ms) AS INTEGER), CAST(1000 * ifnull(max(delay_ms), 0) AS INTEGER),
    -- Of ten packets at least, or one lost ping would read as a total loss.
    CAST(1e6 * min(1, max(max(1.0 * lost / max(sent, 10), 1.0 * missed / max(expected, 10))))
        AS INTEGER),
    {", ".join(f"sum({name})" for name in _SUMS)}
FROM new JOIN subjects USING (kind, name, class) WHERE true GROUP BY slot, id
ON CONFLICT (step, slot, subject) DO UPDATE SET
    worst_delay_us = max(worst_delay_us, excluded.worst_delay_us),
    worst_loss_ppm = max(worst_loss_ppm, excluded.worst_loss_ppm),
    {", ".join(f"{name} = {name} + excluded.{name}" for name in ("delays", "delay_us", *_SUMS))}
"""


@dataclass
class Batch:
    samples: list[tuple[float, Subject, Sample]] = field(default_factory=list)
    events: list[Json] = field(default_factory=list)
    spells: list[Spell] = field(default_factory=list)  # one that goes on is written again

    def __len__(self) -> int:
        return len(self.samples) + len(self.events) + len(self.spells)


class Store:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._writes = 0

    @contextmanager
    def opened(self) -> Iterator[Connection]:
        """One transaction. A damaged file is set aside, so that the next call begins anew."""
        try:
            os.close(os.open(self.path, os.O_RDWR | os.O_CREAT, 0o600))
            with closing(connect(self.path)) as database, database:
                database.executescript("PRAGMA temp_store = MEMORY; PRAGMA cache_size = -512;")
                (version,) = database.execute("PRAGMA user_version").fetchone()
                if version > FORMAT:
                    raise DaemonError(f"{self.path}: a later release wrote this history")
                if not version:
                    database.executescript(_SCHEMA)
                yield database
        except OSError as error:
            raise DaemonError(f"{self.path}: {error.strerror}") from None
        except Error as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            raise DaemonError(f"{self.path}: {error}{self._set_aside(code)}") from None

    def _set_aside(self, code: int) -> str:
        if code not in (SQLITE_CORRUPT, SQLITE_NOTADB):
            return ""
        try:
            # Any other file is the user's, named by mistake.
            with self.path.open("rb") as file:
                if file.read(16).strip(b"\0") not in (b"", b"SQLite format 3"):
                    return ""
            return f"; it is now {self.path.replace(f'{self.path}.damaged')}"
        except OSError:
            return ""

    def write(self, batch: Batch) -> None:
        """Raises DaemonError, and then has written nothing."""
        with self.opened() as database:
            _add_samples(database, batch.samples)
            events = [(each["time"], json.dumps(each)) for each in batch.events]
            database.executemany("INSERT INTO events VALUES (?, ?)", events)
            spells = [(*each.subject, *astuple(each)[1:]) for each in batch.spells]
            database.executemany(f"REPLACE INTO spells VALUES ({', '.join('?' * 13)})", spells)
            if self._writes % WRITES_PER_TRIM == 0:
                _trim(database)
            while _size(database) > MAX_BYTES:
                _shed(database)
        self._writes += 1


def _add_samples(database: Connection, samples: Sequence[tuple[float, Subject, Sample]]) -> None:
    columns = "time", "kind", "name", "class", *Sample._fields
    database.execute(f"CREATE TEMP TABLE new ({', '.join(columns)})")
    rows = ((time, *subject, *sample) for time, subject, sample in samples)
    database.executemany(f"INSERT INTO new VALUES ({', '.join('?' * len(columns))})", rows)
    database.execute(
        "INSERT OR IGNORE INTO subjects (kind, name, class) SELECT kind, name, class FROM new"
    )
    database.executemany(_ADD_FIGURES, [{"step": step} for step in TIERS])


def _trim(database: Connection) -> None:
    for step, slots in TIERS.items():
        _keep_newest(database, "figures", "slot", slots, f"step = {step}")
    _keep_newest(database, "events", "rowid", MAX_EVENTS)
    _keep_newest(database, "spells", "rowid", MAX_SPELLS)
    database.execute("DELETE FROM subjects WHERE id NOT IN (SELECT subject FROM figures)")


def _keep_newest(database: Connection, table: str, key: str, count: int, of: str = "true") -> None:
    # In one statement, SQLite 3.40 ignores an OFFSET that passes the end of a DISTINCT subquery.
    keys = f"SELECT DISTINCT {key} FROM {table} WHERE {of} ORDER BY {key} DESC"
    if newest_to_go := database.execute(f"{keys} LIMIT 1 OFFSET {count}").fetchone():
        database.execute(f"DELETE FROM {table} WHERE {of} AND {key} <= ?", newest_to_go)


def _size(database: Connection) -> int:
    pages, free, size = (
        int(database.execute(f"PRAGMA {name}").fetchone()[0])
        for name in ("page_count", "freelist_count", "page_size")
    )
    return (pages - free) * size


def _shed(database: Connection) -> None:
    """Detail goes first, and only then the oldest of the week."""
    for step in TIERS:
        if _drop_oldest(database, "figures", "slot", f"step = {step}") and step < max(TIERS):
            return
    _drop_oldest(database, "events", "rowid")
    _drop_oldest(database, "spells", "rowid")
    _trim(database)


def _drop_oldest(database: Connection, table: str, key: str, of: str = "true") -> bool:
    """An eighth. Returns whether there was any."""
    (count,) = database.execute(f"SELECT count(DISTINCT {key}) FROM {table} WHERE {of}").fetchone()
    _keep_newest(database, table, key, count * 7 // 8, of)
    return bool(count)
