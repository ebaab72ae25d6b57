"""The control socket's topics on names and access rules."""

import hashlib
from collections.abc import Callable
from functools import partial
from typing import Annotated

import msgspec

from cpnd.access import reading
from cpnd.common.background import in_thread
from cpnd.common.control import Answer
from cpnd.config import Network
from cpnd.daemon.client import Json
from cpnd.daemon.service import Service
from cpnd.files import InputError
from cpnd.names import host_table
from cpnd.routing.paths import U8, U16


class _Question(msgspec.Struct):
    source: Annotated[str, msgspec.Meta(max_length=200)]
    destination: Annotated[str, msgspec.Meta(max_length=200)]
    protocol: U8 | None = None
    port: U16 | None = None


class AccessTopics:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._named: tuple[Network, Json] | None = None
        self.by_name: dict[str, Callable[[Json], Answer]] = {"hosts": self._hosts, "may": self._may}

    async def _hosts(self, arguments: Json) -> Json:
        """A caller that gives the last digest as `unless` gets the table only if it has changed."""
        network = self._service.network
        if self._named is None or self._named[0] is not network:
            self._named = network, await in_thread(lambda: _hosts(network))
        answer = self._named[1]
        return {} if arguments.get("unless") == answer["digest"] else answer

    async def _may(self, arguments: Json) -> Json:
        try:
            asked = msgspec.convert(arguments, _Question)
        except msgspec.ValidationError as error:
            raise InputError(f"may: {error}") from None
        question = asked.source, asked.destination, asked.protocol, asked.port
        return await in_thread(partial(reading.may, self._service.network, *question))


def _hosts(network: Network) -> Json:
    table, digest = host_table(network), hashlib.sha256()
    for host in table:
        digest.update(repr(host).encode())
    return {"hosts": [host._asdict() for host in table], "digest": digest.hexdigest()[:16]}
