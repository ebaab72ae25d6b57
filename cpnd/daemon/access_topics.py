"""The control socket's topics on names."""

import hashlib
from collections.abc import Callable

from cpnd.config import Network
from cpnd.daemon.background import in_thread
from cpnd.daemon.client import Json
from cpnd.daemon.control import Answer
from cpnd.daemon.service import Service
from cpnd.names import host_table


class AccessTopics:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._named: tuple[Network, Json] | None = None
        self.by_name: dict[str, Callable[[Json], Answer]] = {"hosts": self._hosts}

    async def _hosts(self, arguments: Json) -> Json:
        """A caller that gives the last digest as `unless` gets the table only if it has changed."""
        network = self._service.network
        if self._named is None or self._named[0] is not network:
            self._named = network, await in_thread(lambda: _hosts(network))
        answer = self._named[1]
        return {} if arguments.get("unless") == answer["digest"] else answer


def _hosts(network: Network) -> Json:
    table, digest = host_table(network), hashlib.sha256()
    for host in table:
        digest.update(repr(host).encode())
    return {"hosts": [host._asdict() for host in table], "digest": digest.hexdigest()[:16]}
