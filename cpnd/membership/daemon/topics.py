"""The control topics of membership. Only root and the daemon's own user may change anything."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta, Struct

from cpnd.common.background import in_thread
from cpnd.common.control import Answer, require_root
from cpnd.daemon.client import DaemonError, Json
from cpnd.files import InputError
from cpnd.files.text import MAX_FILE_BYTES
from cpnd.membership.changes.difference import changes, describe
from cpnd.membership.changes.document import File
from cpnd.membership.changes.review import Finding
from cpnd.membership.daemon import edits
from cpnd.membership.daemon.administrator import Administrator, Consent
from cpnd.membership.daemon.admission import Admission
from cpnd.membership.daemon.follower import Membership
from cpnd.membership.daemon.ledger import Invitation, Moment
from cpnd.membership.protocol.versions import Version
from cpnd.membership.state import parse_copy, stamped, text_of

MAX_LIFETIME_S = 3660 * 86400
MAX_USES = 1_000_000_000

T = TypeVar("T")
_Seconds = Annotated[float, Meta(gt=0, le=MAX_LIFETIME_S)]


class _Invite(Struct):
    lifetime_s: _Seconds
    name: str = ""
    endpoint: str | None = None
    uses: Annotated[int, Meta(ge=1, le=MAX_USES)] = 1
    tags: tuple[str, ...] = ()
    ephemeral_s: _Seconds | None = None
    replace: bool = False


class _Device(Struct, omit_defaults=True):
    name: str
    public_key: str
    wireguard_gateway: str | None = None
    use_exit: str | None = None
    tags: list[str] = []
    replace: bool = False


class _Named(Struct):
    name: str


class _Upload(Struct):
    """A file may be larger than a request, so it comes in parts."""

    upload: str
    offset: int
    text: str


class _Change(Struct, kw_only=True):
    dry_run: bool = False
    yes: bool = False
    accepted: list[str] = []  # hazards

    @property
    def consent(self) -> Consent | None:
        return None if self.dry_run else Consent(self.yes, self.accepted)


class _Publish(_Change):
    upload: str
    source: str = "the file"
    replaces: int | None = None  # the version that a trial gave; without it, this is a trial


class _Remove(_Change):
    name: str


class _Set(_Change):
    name: str
    settings: list[str]


class _Rollback(_Change):
    number: int | None = None


class _Versions(Struct):
    until: int = 0


class _Kept(Struct):
    number: int | None = None
    count: Annotated[int, Meta(ge=1)] = 20


def member_topics(membership: Membership | None) -> dict[str, Callable[[Json], Answer]]:
    def refuse(_: Json) -> Json:
        raise DaemonError(
            "this daemon runs from a hand-kept file; edit that, or run `cpnctl adopt` first"
        )

    if membership is None:
        return dict.fromkeys(_HANDLERS, refuse)
    topics = _Topics(membership)
    return {topic: partial(handler, topics) for topic, handler in _HANDLERS.items()}


class _Topics:
    def __init__(self, membership: Membership) -> None:
        self._membership, self._archive = membership, membership.storage.archive
        self._administrator = Administrator(membership)
        self._admission = Admission(membership, self._administrator)
        self._upload, self._text = "", ""
        membership.on_version = self._on_version

    def _on_version(self) -> None:
        self._membership.service.spawn(self._administrator.win_back())
        self._admission.watch_ephemeral()

    # Tokens

    def invite(self, arguments: Json) -> Answer:
        given = _from_root(arguments, _Invite)
        if given.uses > 1 and (given.name or given.endpoint):
            raise InputError("a token for many hosts takes no name or endpoint; each has its own")
        if given.replace and not given.name:
            raise InputError("--replace needs the name of a node")
        invitation = Invitation(
            b"", given.name, 0, (), given.endpoint, Moment.now(), given.lifetime_s
        )
        invitation.uses, invitation.tags = given.uses, given.tags
        invitation.away_s = given.ephemeral_s or 0.0
        return self._admission.invite(invitation, given.replace)

    def invite_device(self, arguments: Json) -> Answer:
        wished = msgspec.to_builtins(given := _from_root(arguments, _Device))
        wished.pop("replace", None)
        return self._admission.add_device(wished, given.replace)

    def tokens(self, _: Json) -> Json:
        return self._admission.tokens()

    async def withdraw(self, arguments: Json) -> Json:
        if not (found := self._admission.find_tokens(_from_root(arguments, _Named).name)):
            raise InputError("this host has no such open token; `cpnctl tokens` lists them")
        await self._admission.withdraw(found)
        return {"withdrawn": found[0].name or found[0].label}

    # Changes

    def review(self, arguments: Json) -> Answer:
        """What a change would do. An older daemon would take `dry_run` for the change itself."""
        if (topic := arguments.get("change")) not in ("publish", "remove", "set", "rollback"):
            raise InputError("change: expected publish, remove, set or rollback")
        return _HANDLERS[topic](self, arguments | {"dry_run": True})

    async def remove(self, arguments: Json) -> Json:
        given, membership = _from_root(arguments, _Remove), self._membership
        tokens, node = (
            self._admission.find_tokens(given.name),
            membership.file.network.find(given.name),
        )
        if tokens and node is None:
            await self._admission.withdraw([] if given.dry_run else tokens)
            return {"withdrawn": given.name}

        def removal(file: File) -> edits.Edit:
            edit = edits.removal(given.name, membership.own_key, file)
            if node and (token := self._admission.token_of(node)):
                remedy = f"`cpnctl withdraw {token.label}` ends it"
                finding = Finding(f"the token of {node.name} is still open; {remedy}")
                return edit._replace(findings=[finding])
            return edit

        answer = await self._administrator.change(removal, given.consent)
        return {"removed": node.name if node else given.name, **answer}

    def set(self, arguments: Json) -> Answer:
        given = _from_root(arguments, _Set)
        make = partial(edits.setting, given.name, given.settings)
        return self._administrator.change(make, given.consent)

    def rollback(self, arguments: Json) -> Answer:
        given = _from_root(arguments, _Rollback)

        def make(_: File) -> edits.Edit:
            return edits.rollback(self._archive, self._membership.held, given.number)

        return self._administrator.change(make, given.consent, mends=True)

    def take_part(self, arguments: Json) -> Json:
        part = _from_root(arguments, _Upload)
        if part.offset == 0:
            self._upload, self._text = part.upload, ""
        if len(self._uploaded(part.upload)) != part.offset:
            raise InputError("a part of the file is missing")
        if part.offset + len(part.text) > MAX_FILE_BYTES:
            raise InputError(f"the file is larger than {MAX_FILE_BYTES >> 20} MiB")
        self._text += part.text
        return {}

    def _uploaded(self, upload: str) -> str:
        if upload != self._upload:
            raise DaemonError("another `cpnctl publish` has begun; try again after it")
        return self._text

    def publish(self, arguments: Json) -> Answer:
        given, membership = _from_root(arguments, _Publish), self._membership
        text = self._uploaded(given.upload)
        tags = {tag for token in membership.ledger.open() for tag in token.tags}

        def make(file: File) -> edits.Edit:
            is_stale = given.replaces not in (None, membership.held.head.number)
            if is_stale and not parse_copy(text).number:
                raise DaemonError("the network has just changed; look at it again, and retry")
            return edits.publication(
                self._archive, membership.file_number, text, given.source, file, tags
            )

        consent = None if given.replaces is None else given.consent
        return self._administrator.change(make, consent, mends=True)

    # Looking

    async def file(self, arguments: Json) -> Json:
        membership, number = self._membership, _typed(arguments, _Kept).number
        text = membership.file.text if number is None else text_of(self._kept(number))
        number = number or membership.file_number
        return {"version": number, "text": stamped(text, number)}

    def _kept(self, number: int) -> Version:
        held = self._membership.held
        return held if number == held.head.number else edits.kept(self._archive, held, number)

    async def changes(self, arguments: Json) -> Json:
        given = _typed(arguments, _Kept)

        def listed() -> Json:
            versions = itertools.islice(self._archive.newest_first(), given.count)
            lineage = self._membership.held.lineage()
            return {"versions": [_row(each, lineage) for each in versions]}

        def one(number: int) -> Json:
            version, lineage = self._kept(number), self._membership.held.lineage()
            before = next((each for each in self._archive.numbers() if each < number), number)
            old, new = (edits.file_of(each).network for each in (self._kept(before), version))
            difference = [*describe(old, new, changes(old, new))]
            return {"versions": [_row(version, lineage)], "since": before, "difference": difference}

        return await in_thread(listed if given.number is None else partial(one, given.number))

    async def versions(self, arguments: Json) -> Json:
        presence, nodes = self._membership.presence, []
        rows, reports = await presence.roll_call(_typed(arguments, _Versions).until)
        ephemeral = self._membership.held.provenance().ephemeral
        presence.look()
        for node in (each for each in self._membership.service.network.nodes if each.runs_cpnd):
            _, running, held = rows.get(node.id or 0, (0, None, None))
            report = reports.get(node.id or 0)
            nodes.append(
                {
                    "name": node.name,
                    "version": running,
                    "not_applied": None if held == running else held,
                    "away": running is None and node.may_be_away,
                    "last_seen": presence.last_seen(node),
                    "release": presence.release(node),
                    "ephemeral": node.id in ephemeral,
                    "fault": (report and report.fault) or None,
                }
            )
        return {"nodes": nodes}


_HANDLERS: dict[str, Callable[[_Topics, Json], Answer]] = {
    "invite": _Topics.invite,
    "invite-device": _Topics.invite_device,
    "tokens": _Topics.tokens,
    "withdraw": _Topics.withdraw,
    "review": _Topics.review,
    "remove": _Topics.remove,
    "set": _Topics.set,
    "rollback": _Topics.rollback,
    "upload": _Topics.take_part,
    "publish": _Topics.publish,
    "file": _Topics.file,
    "changes": _Topics.changes,
    "versions": _Topics.versions,
}


def _row(version: Version, lineage: dict[int, bytes]) -> Json:
    about, head = version.provenance(), version.head
    return {
        "version": head.number,
        "time": about.time or None,
        "signer": about.signer or None,
        "action": about.action or None,
        "passed_over": lineage.get(head.number, head.mark) != head.mark,
    }


def _from_root(arguments: Json, kind: type[T]) -> T:
    require_root("change the network")
    return _typed(arguments, kind)


def _typed(arguments: Json, kind: type[T]) -> T:
    try:
        return msgspec.convert(arguments, kind)
    except msgspec.ValidationError as error:
        raise InputError(str(error)) from None
