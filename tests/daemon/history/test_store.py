"""The file: what it keeps, its bounds, and what may happen to it."""

import sqlite3

import pytest

from cpnd.daemon.client import DaemonError
from cpnd.daemon.history import store
from cpnd.daemon.history.report import Question, report
from cpnd.daemon.history.samples import Sample, Subject
from cpnd.daemon.history.spells import Spell
from cpnd.daemon.history.store import Batch, Store

NOW, DAY = 1_800_000_000, 86_400
PARIS = Subject("link", "paris")
CLEAN, BAD = Sample(10.0, 100, 0, data_bytes=1000), Sample(90.0, 100, 25, data_bytes=1000)


@pytest.fixture
def kept(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "WRITES_PER_TRIM", 1)
    return Store(tmp_path / "history")


def ask(kept, since, until=NOW, points=60):
    with Store(kept.path).opened() as database:
        return report(database, Question(since, until, points), ())


def fill(kept, days, subjects=(PARIS,), every_s=60):
    for day in range(-days, 0):
        times = range(NOW + day * DAY, NOW + (day + 1) * DAY, every_s)
        kept.write(Batch([(at, each, CLEAN) for at in times for each in subjects]))


def test_one_bad_second_still_shows_after_a_week(kept):
    then = NOW - 7 * DAY + 3600
    spell = Spell(PARIS, "loss_out", then, then + 1, 100, 25)
    kept.write(Batch([(then, PARIS, BAD)], [{"time": then, "event": "reloaded"}], [spell]))
    fill(kept, 9)
    answer = ask(kept, NOW - 30 * DAY)
    assert answer["since"] == pytest.approx(NOW - 7 * DAY, abs=1200)
    (link,) = answer["links"]
    assert link["worst_loss_percent"][:2] == [25, 0] and link["worst_delay_ms"][:2] == [90, 10]
    assert answer["spells"][0]["loss_percent"] == 25 and len(answer["events"]) == 1
    assert ask(kept, NOW - DAY - 3600, NOW - DAY)["step_s"] == 60


def test_a_clock_that_jumps_erases_nothing(kept):
    fill(kept, 1)
    for wrong in 5, NOW + 1000 * DAY:
        kept.write(Batch([(wrong, PARIS, CLEAN)]))
    assert set(ask(kept, NOW - DAY)["links"][0]["delay_ms"]) == {10}


def test_past_its_size_it_gives_up_detail_and_keeps_the_week(kept, monkeypatch):
    monkeypatch.setattr(store, "MAX_BYTES", 400_000)
    fill(kept, 7, [Subject("link", str(n)) for n in range(5)], every_s=300)
    with kept.opened() as database:
        assert store._size(database) <= 400_000
    links = ask(kept, NOW - 7 * DAY)["links"]
    assert len(links) == 5 and set(links[0]["delay_ms"]) == {10}


def test_events_and_spells_are_bounded(kept, monkeypatch):
    monkeypatch.setattr(store, "MAX_EVENTS", 3)
    monkeypatch.setattr(store, "MAX_SPELLS", 2)
    times = range(NOW - 9, NOW)
    events = [{"time": at, "event": "x"} for at in times]
    kept.write(Batch([], events, [Spell(PARIS, "down", at, at + 1) for at in times]))
    answer = ask(kept, NOW - 60)
    assert answer["events"] == events[-3:]
    assert [each["start"] for each in answer["spells"]] == [NOW - 2, NOW - 1]


def test_a_damaged_file_is_set_aside(kept):
    fill(kept, 1)
    kept.path.write_bytes(kept.path.read_bytes()[:100] + bytes(50_000))
    with pytest.raises(DaemonError, match=r"it is now .*history\.damaged"):
        fill(kept, 1)
    fill(kept, 1)
    assert ask(kept, NOW - DAY)["links"]


def test_other_files_are_left_as_they_are(kept):
    kept.path.write_text(text := "not a history, but the user's\n" * 50)
    with pytest.raises(DaemonError, match=r"not a database$"):
        fill(kept, 1)
    assert kept.path.read_text() == text
    kept.path.unlink()
    sqlite3.connect(kept.path).execute("PRAGMA user_version = 2").connection.close()
    with pytest.raises(DaemonError, match="a later release"):
        fill(kept, 1)
