"""The control topics of membership. Only root and the daemon's own user may change anything."""

import os
from collections.abc import Callable
from functools import partial
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta, Struct

from cpnd.daemon.client import DaemonError, Json
from cpnd.daemon.control import Answer, caller
from cpnd.daemon.membership.administrator import Administrator
from cpnd.daemon.membership.follower import Membership
from cpnd.files import InputError
from cpnd.files.text import MAX_FILE_BYTES

MAX_LIFETIME_S = 30 * 86400

T = TypeVar("T")


class _Invite(Struct):
    name: str
    lifetime_s: Annotated[float, Meta(gt=0, le=MAX_LIFETIME_S)]
    endpoint: str | None = None


class _Remove(Struct):
    name: str


class _Upload(Struct):
    """A file may be larger than a request, so it comes in parts."""

    upload: str
    offset: int
    text: str


class _Publish(Struct):
    upload: str
    replaces: int | None = None


class _Versions(Struct):
    until: int = 0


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
        self.membership, self._administrator = membership, Administrator(membership)
        self._upload, self._text = "", ""

    def invite(self, arguments: Json) -> Answer:
        given = _from_root(arguments, _Invite)
        return self._administrator.invite(given.name, given.endpoint, given.lifetime_s)

    def remove(self, arguments: Json) -> Answer:
        return self._administrator.remove(_from_root(arguments, _Remove).name[:200])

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
        given = _from_root(arguments, _Publish)
        return self._administrator.publish(self._uploaded(given.upload), given.replaces)

    async def versions(self, arguments: Json) -> Json:
        rows = await self.membership.roll_call(_typed(arguments, _Versions).until)
        nodes = []
        for node in self.membership.service.network.nodes:
            _, running, held = rows.get(node.id or 0, (0, None, None))
            waiting = None if held == running else held
            nodes.append({"name": node.name, "version": running, "not_applied": waiting})
        return {"nodes": nodes}


_HANDLERS: dict[str, Callable[[_Topics, Json], Answer]] = {
    "invite": _Topics.invite,
    "remove": _Topics.remove,
    "upload": _Topics.take_part,
    "publish": _Topics.publish,
    "versions": _Topics.versions,
}


def _from_root(arguments: Json, kind: type[T]) -> T:
    """The daemon's own user could read the administrator's key anyway."""
    if caller.get() not in (0, os.geteuid()):
        raise DaemonError("permission denied; only root may invite, remove or publish")
    return _typed(arguments, kind)


def _typed(arguments: Json, kind: type[T]) -> T:
    try:
        return msgspec.convert(arguments, kind)
    except msgspec.ValidationError as error:
        raise InputError(str(error)) from None
