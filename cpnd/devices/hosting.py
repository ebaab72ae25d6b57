"""A daemon's side of being a gateway: its name server, and its memory of where devices were."""

import asyncio
import contextlib
import logging
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import msgspec

from cpnd.config import Network, NodeConfig
from cpnd.devices.gateway import Ends, Gateway
from cpnd.engine.events import DeviceQuery
from cpnd.files import InputError
from cpnd.host.dns import literal
from cpnd.protocol.node import Node

if TYPE_CHECKING:
    from cpnd.devices.names import NameServer

SAVE_S = 1.0

_FILE = "devices.json"

log = logging.getLogger(__name__)


class Folder(Protocol):
    directory: Path

    def write(self, path: Path, data: bytes) -> None: ...


class Hosting:
    """`entered` gives the node and the time."""

    def __init__(
        self,
        entered: Callable[[], contextlib.AbstractContextManager[tuple[Node, float]]],
        private_key: bytes,
        folder: Folder | None,
    ) -> None:
        self._entered, self._folder = entered, folder
        self._names: NameServer | None = None
        self._saving: asyncio.Task[None] | None = None
        with entered() as (node, _):
            self._gateway = node.attach(Gateway, private_key, os.urandom, time.time)
        self._gateway.port.listen(DeviceQuery, self._on_query)

    @contextlib.contextmanager
    def _acting(self) -> Iterator[Gateway]:
        with self._entered() as (node, now):
            node.set_time(now)
            yield self._gateway

    def adopt(self, network: Network, own: NodeConfig) -> None:
        with self._acting() as gateway:
            gateway.configure(network, own)
        if not network.devices_at(own.name):
            return
        from cpnd.devices.names import NameServer, Zone

        port = self._gateway.port
        self._names = self._names or NameServer(port.engine.write_packet, port.drop)
        self._names.zone = Zone(network)
        if self._folder and not self._saving:
            saved = self._read(self._folder)
            with self._acting() as gateway:
                gateway.resume(saved)
            self._saving = asyncio.create_task(self._save_often(self._folder, saved))

    def rows(self) -> list[dict[str, Any]]:
        with self._acting() as gateway:
            return gateway.rows()

    def close(self) -> None:
        if self._names:
            self._names.close()
        if self._saving:
            self._saving.cancel()

    def _on_query(self, query: DeviceQuery) -> None:
        if self._names:
            self._names.on_query(*query)

    @staticmethod
    def _read(folder: Folder) -> dict[int, Ends]:
        """They are only hints, so a missing or damaged file gives none."""
        with contextlib.suppress(OSError, ValueError):
            data = (folder.directory / _FILE).read_bytes()
            known = msgspec.json.decode(data, type=dict[int, Ends])
            return {id_: ends for id_, ends in known.items() if all(map(_is_address, ends))}
        return {}

    async def _save_often(self, folder: Folder, saved: dict[int, Ends]) -> None:
        while True:
            await asyncio.sleep(SAVE_S)
            if (whereabouts := self._gateway.whereabouts()) != saved:
                saved, data = whereabouts, msgspec.json.encode(whereabouts)
                try:
                    await asyncio.to_thread(folder.write, folder.directory / _FILE, data)
                except InputError as error:
                    log.warning("%s", error)


def _is_address(address: tuple[str, int]) -> bool:
    return bool(literal(address[0] or "::")) and 0 <= address[1] < 65536
