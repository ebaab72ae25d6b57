"""Puts a spell into words, with what cpnd did about it."""

from collections.abc import Iterator, Sequence

from cpnd.daemon.client import Json
from cpnd.daemon.history.spells import DELAY, DOWN, LOSS_IN, Spell

MAX_MOVES = 3  # named for one spell


def describe(spell: Spell, events: Sequence[Json]) -> Json:
    """`events` are those of the spell's time."""
    has_loss = spell.trouble not in (DOWN, DELAY) and spell.packets
    return {
        "start": round(spell.start, 3),
        "duration_s": round(spell.end - spell.start, 3),
        "trouble": spell.trouble,
        "loss_percent": round(min(100, 100 * spell.lost / spell.packets), 1) if has_loss else None,
        "worst_delay_ms": spell.worst_delay_ms and round(spell.worst_delay_ms, 3),
        "usual_delay_ms": spell.usual_delay_ms and round(spell.usual_delay_ms, 3),
        "repeats": spell.repeats,
        "copies": spell.copies,
        "actions": list(_actions(spell, events)) or [_nothing(spell)],
    }


def _actions(spell: Spell, events: Sequence[Json]) -> Iterator[str]:
    if spell.trouble == LOSS_IN:
        return
    if spell.repeats:
        yield f"sent {spell.repeats:,} packets again"
    if spell.copies:
        yield f"sent {spell.copies:,} copies by another path"
    moves = list(dict.fromkeys(_move(each) for each in events if _leaves(each, spell)))
    yield from moves[:MAX_MOVES]
    if len(moves) > MAX_MOVES:
        yield f"made {len(moves) - MAX_MOVES} more moves"


def _leaves(event: Json, spell: Spell) -> bool:
    old, new, subject = event.get("old_path"), event.get("path"), spell.subject
    if event["event"] != "route" or not (old and isinstance(old, list) and isinstance(new, list)):
        return False
    if subject.kind == "route":
        return (event.get("destination"), event.get("class")) == subject[1:]
    return old[1:2] == [subject.name] != new[1:2]


def _move(event: Json) -> str:
    traffic = f"{event.get('class')} traffic for {event.get('destination')}"
    if not event["path"]:
        return f"had no other path for {traffic}"
    return f"moved {traffic} to {' > '.join(map(str, event['path']))}"


def _nothing(spell: Spell) -> str:
    if spell.trouble == LOSS_IN:
        return f"repair is up to the sender: see the history on {spell.subject.name.split('#')[0]}"
    if spell.trouble == DOWN:
        return "kept calling"
    return "kept traffic on it" if spell.data_bytes else "sent no data on it"
