"""Turns each of the administrator's requests into the next version's text. All of these block."""

import contextlib
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, get_origin

from pydantic import TypeAdapter, ValidationError

from cpnd.access.words import Words
from cpnd.common.identity import parse_whole_network
from cpnd.config import Network, NodeConfig, parse_network
from cpnd.daemon.client import DaemonError
from cpnd.files import InputError, some, suggest, toml, validation_problems
from cpnd.files.tables import fold_key
from cpnd.membership.changes.difference import changes, describe, pairs, tables_of
from cpnd.membership.changes.document import File, Values
from cpnd.membership.changes.editing import with_settings, without_nodes
from cpnd.membership.changes.merging import merge
from cpnd.membership.changes.review import Finding
from cpnd.membership.daemon.archive import Archive
from cpnd.membership.protocol.versions import Version
from cpnd.membership.state import Copy, checksum, parse_copy, text_of

MAX_SEARCHED_BYTES = 2 << 20  # of earlier versions, for what a file without its first line undoes
MAX_QUOTED_LINES = 40


class Edit(NamedTuple):
    text: str
    action: str
    intended: Collection[str | None] = ()  # the keys that it is meant to remove
    findings: Sequence[Finding] = ()
    notes: Sequence[str] = ()


def file_of(version: Version) -> File:
    text = text_of(version)
    return File(text, parse_network(text, f"version {version.head.number}"))


def find_node(network: Network, name: str) -> NodeConfig:
    try:
        node = network.node(name[:200])
    except ValueError as error:
        raise InputError(str(error)) from None
    if node.is_stand_in:
        raise InputError(f"{node.name} goes by itself, once nothing in the file names it")
    return node


def refuse_taken_name(network: Network, name: str) -> None:
    if any(node.name.casefold() == name.casefold() for node in network.nodes):
        raise InputError(
            f"a node is named {name!r} already; choose another name. "
            "If that node itself needs a new key, use `cpnctl invite NAME --replace`"
        )
    if NodeConfig(name=name).is_stand_in:
        raise InputError(f"{name!r} is the name of a removed node's stand-in; choose another")


def publication(
    archive: Archive, number: int, given: str, source: str, file: File, tags: Collection[str]
) -> Edit:
    """`file` is version `number`. `tags` are those that open tokens will give."""
    copy = parse_copy(given)
    ours = File(copy.text, parse_whole_network(given, source))
    edit = _merged(archive, number, copy, ours, source, file)
    known = {w for rule in file.network.rules for w in (*rule.sources, *rule.destinations)}
    unknown = [
        Finding(toml.word(source, given, place, cause), True)
        for place, cause in Words(ours.network).unknown(tags, known)
    ]
    return edit._replace(findings=[*edit.findings, *unknown])


def _merged(archive: Archive, number: int, copy: Copy, ours: File, source: str, file: File) -> Edit:
    """A copy of an earlier version is merged with what came since."""
    if copy.text == file.text or (copy.number, copy.checksum) == (number, checksum(file.text)):
        return Edit(copy.text, "published")
    if not copy.number:
        return Edit(copy.text, "published", findings=_undoing(archive, file, ours, source))
    age = f"{source} was copied from version {copy.number}, and the network has version {number}"
    if (origin := archive.copied_from(copy.number, copy.checksum)) is None:
        cause = f"{age}. This host has not kept the former, so it cannot merge. The file would:"
        raise _refusal(cause, file.network, ours.network)
    base = file_of(origin)
    if not copy.is_edited:
        note = f"{age}. It has no edit; `cpnctl rollback {copy.number}` goes back to it"
        return Edit(file.text, "published", notes=[note])
    text, conflicts = merge(base, ours, file)
    if not conflicts:
        try:
            parse_whole_network(text, "the two together")
        except InputError as error:
            conflicts = [re.sub(r"line \d+, ", "", str(error))]
    if conflicts:
        cause = f"{age}. Its edits clash with later ones: {some(conflicts)}. The later ones:"
        raise _refusal(cause, base.network, file.network)
    return Edit(text, "published", notes=[f"{age}. The later changes stay"])


def _refusal(cause: str, old: Network, new: Network) -> DaemonError:
    lines = [*describe(old, new, changes(old, new))]
    lines[MAX_QUOTED_LINES:] = ["and more"] * (len(lines) > MAX_QUOTED_LINES)
    advice = "nothing was published; `cpnctl edit` opens the newest version"
    return DaemonError("\n".join([cause, *(f"  {line}" for line in lines), advice]))


def _undoing(archive: Archive, file: File, ours: File, source: str) -> list[Finding]:
    """With no first line to say how old it is, a file is judged by what it would bring back."""
    found, budget = changes(file.network, ours.network), MAX_SEARCHED_BYTES
    for version in archive.newest_first() if found else ():
        with contextlib.suppress(InputError):
            earlier = file_of(version)
            tables, now = tables_of(earlier.network), tables_of(file.network)
            since = {
                (c.kind, c.new_position, c.title if c.new is None else ""): c
                for kind in {each.kind for each in found}
                for c in pairs(kind, tables[kind], now[kind])
                if c.old != c.new
            }
            undone = [
                each.title
                for each in found
                if (
                    was := since.get((each.kind, each.old_position, "" if each.old else each.title))
                )
                if any((was.old or {}).get(k) == (each.new or {}).get(k) for k in each.keys)
            ]
            if undone:
                cause = (
                    f"{source} has no `# cpnd version` line, and undoes changes to {some(undone)}"
                )
                return [Finding(f"{cause} that came after version {version.head.number}", True)]
            budget -= len(earlier.text)
        if budget < 0:
            break
    return []


def kept(archive: Archive, held: Version, number: int) -> Version:
    if (version := archive.numbered(number, held)) is None:
        raise InputError("this host has kept no such version; `cpnctl changes` lists those it has")
    return version


def rollback(archive: Archive, held: Version, number: int | None) -> Edit:
    if number is None:
        number = next((each for each in archive.numbers() if each < held.head.number), 0)
    return Edit(text_of(kept(archive, held, number)), f"went back to version {number}")


def removal(name: str, own_key: str, file: File) -> Edit:
    node = find_node(file.network, name)
    if node.public_key == own_key:
        raise InputError(f"{node.name} is this host; move the administrator's key first")
    return Edit(without_nodes(file, [node]), f"removed {node.name}", [node.public_key])


def setting(name: str, words: Sequence[str], file: File) -> Edit:
    """Each word is KEY=VALUE, KEY+=VALUE or KEY-=VALUE."""
    node = find_node(file.network, name)
    before = node.model_dump(mode="json")
    values = dict(before)
    for word in words:
        if not (parts := re.fullmatch(r"\s*([\w-]*\w)\s*([+-]?)=(.*)", word, re.DOTALL)):
            raise InputError(f"{word!r:.60}: write KEY=VALUE, KEY+=VALUE or KEY-=VALUE")
        key = {"subnet": "subnets", "tag": "tags"}.get(fold_key(parts[1]), fold_key(parts[1]))
        if key not in NodeConfig.model_fields:
            raise InputError(f"{key}: unknown key{suggest(key, NodeConfig.model_fields)}")
        values[key] = _new_value(file.network, key, values[key], parts[2], parts[3].strip())
    edited = NodeConfig.model_validate(values)
    if edited.name.casefold() != node.name.casefold():
        refuse_taken_name(file.network, edited.name)
    written = edited.model_dump(mode="json", exclude_defaults=True)
    update: Values = {key: written.get(key) for key in values if values[key] != before[key]}
    action = f"set {', '.join(update)} of {node.name}"
    if node.name in file.network.implied_exits and update.keys() & {"subnets", "exit"}:
        # The file says `exit` by a /0, which loading has taken out of the subnets.
        defaults = [each for each in ("0.0.0.0/0", "::/0") if each in file.text]
        update["subnets"] = [*edited.subnets, *defaults * ("exit" not in update)] or None
    return Edit(with_settings(file, {node.id or 0: update}), action)


def _new_value(network: Network, key: str, old: Any, sign: str, text: str) -> Any:
    field = NodeConfig.model_fields[key]
    is_list, given = get_origin(field.annotation) is tuple, text or field.default
    if sign and not is_list:
        raise InputError(f"{key} is no list; write {key}=VALUE")
    if key == "use_exit" and text:
        names = [text] if network.find(text) else text.replace(",", " ").split()
        given = [node.name if (node := network.find(each)) else each for each in names]
    adapter = TypeAdapter[Any](field.rebuild_annotation())
    try:
        value = adapter.dump_python(adapter.validate_python(given), mode="json")
    except ValidationError as error:
        raise InputError(f"{key}: {validation_problems(error)[0][1]}") from None
    if sign == "-" and (absent := [each for each in value if each not in old]):
        raise InputError(f"{key} has no {absent[0]!r}{suggest(absent[0], old)}")
    if sign == "-":
        return [each for each in old if each not in value]
    return [*dict.fromkeys(old + value)] if sign else value


def without_barred(file: File, keys: Collection[str], load: Callable[[str], File]) -> File:
    barred = [node for node in file.network.nodes if node.public_key in keys]
    return load(without_nodes(file, barred)) if barred else file


def won_back(
    archive: Archive, lost: Version, held: Version, file: File, check: Callable[[str], File]
) -> tuple[str, list[str]]:
    """The winner's text with the changes of a version that it passed over, and those that clash."""
    if (base := archive.fork_of(lost, held)) is None:
        return file.text, ["all but its removals"]
    before, after = file_of(base), file_of(lost)
    text, conflicts = merge(before, file, after)
    try:
        check(text)
    except InputError:
        found = changes(before.network, after.network)
        return file.text, [each.title for each in found if each.new or each.kind != "node"]
    return text, conflicts
