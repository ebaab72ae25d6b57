"""Joins two edits of one network file."""

from collections import Counter
from typing import NamedTuple

from cpnd.membership.changes.difference import KINDS, TOP, Change, is_reordered, pairs, tables_of
from cpnd.membership.changes.document import Document, File, Values


class Merged(NamedTuple):
    text: str  # it may not load: two edits that are each valid can clash
    conflicts: list[str]


def merge(base: File, ours: File, theirs: File) -> Merged:
    """Our file, with what theirs has changed in the base.

    Where both have changed one thing, a removal stands, and otherwise our change.
    """
    merger = _Merger(base, ours, theirs)
    for kind in TOP, *KINDS:
        merger.merge_kind(kind)
    if is_reordered(base.network, theirs.network) and is_reordered(ours.network, theirs.network):
        merger.conflicts.append("the order of the classes")
    merger.keep_comments()
    return Merged(merger.ours.text, merger.conflicts)


class _Merger:
    def __init__(self, base: File, ours: File, theirs: File) -> None:
        self.base, self.ours, self.theirs = (Document(each.text) for each in (base, ours, theirs))
        self._tables = [tables_of(each.network) for each in (base, ours, theirs)]
        self.conflicts: list[str] = []

    def merge_kind(self, kind: str) -> None:
        base, ours, theirs = (each[kind] for each in self._tables)
        texts = [each.texts(kind) if kind else [] for each in (self.base, self.ours, self.theirs)]
        our_changes, their_changes = pairs(kind, base, ours), pairs(kind, base, theirs)
        ours_by_base = {each.old_position: each for each in our_changes}
        added = [each for each in our_changes if each.old is None]
        doomed, arrivals, after = [], [], -1
        for change in their_changes:
            if change.old_position is None:
                if (twin := self._also_added(change, added)) is None:
                    arrivals.append((after + 1, change))
                after = after if twin is None else twin
                continue
            own = ours_by_base[change.old_position]
            if own.new_position is None or change.new_position is None:
                if own.new not in (None, own.old) or change.new not in (None, change.old):
                    self.conflicts.append(f"{change.title}, which one removes and one changes")
                doomed += [own.new_position] if own.new_position is not None else []
                continue
            after = own.new_position
            if all(texts) and texts[0][change.old_position].strip() == texts[1][after].strip():
                if (text := texts[2][change.new_position]).strip() != texts[1][after].strip():
                    self.ours.rewrite(kind, after, text.rstrip() + "\n\n")
            elif updates := self._updates(own, change):
                self._update(kind, after, updates)
        # From the end, so that positions hold.
        steps = [(at, -1, None) for at in doomed]
        for at, _, arrival in sorted(
            [*steps, *((at, -2 - i, each) for i, (at, each) in enumerate(reversed(arrivals)))],
            key=lambda step: step[:2],
            reverse=True,
        ):
            if arrival is None:
                self.ours.remove(kind, at)
            else:
                text = texts[2][arrival.new_position or 0] if texts[2] else ""
                self.ours.insert(kind, at, arrival.new or {}, text)

    def _also_added(self, change: Change, added: list[Change]) -> int | None:
        """The position of our table, if both have added the same one."""
        found = pairs(change.kind, [each.new or {} for each in added], [change.new or {}])[0]
        is_same = found.old == found.new
        if found.old_position is None or (not is_same and "name" not in (change.new or {})):
            return None
        if not is_same:
            self.conflicts.append(f"{change.title}, in whose place each adds another")
        return added[found.old_position].new_position

    def _updates(self, own: Change, change: Change) -> Values:
        ours, theirs, updates = own.new or {}, change.new or {}, {}
        for key in change.keys:
            if key not in own.keys:
                updates[key] = theirs.get(key)
            elif ours.get(key) != theirs.get(key):
                self.conflicts.append(f"{key} of {change.title}")
        return updates

    def _update(self, kind: str, position: int, updates: Values) -> None:
        if kind != TOP:
            self.ours.update(kind, position, updates)
            return
        for key, value in updates.items():
            self.ours.set_top(key, value)

    def keep_comments(self) -> None:
        """Those that theirs added where ours has changed too go to the end."""
        added = Counter(self.theirs.comments()) - Counter(self.base.comments())
        self.ours.add_comments(sorted(added.keys() - set(self.ours.comments())))
