"""A daemon's side of being a gateway: its name server, and its memory of where devices were."""

import asyncio
import contextlib
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cpnd.config import Network, NodeConfig
from cpnd.devices.gateway import Ends, Gateway
from cpnd.engine.events import DeviceQuery
from cpnd.host.dns import literal
from cpnd.host.kept import Kept
from cpnd.protocol.node import Node

if TYPE_CHECKING:
    from cpnd.devices.names import NameServer

SAVE_S = 1.0


class Hosting:
    """`entered` gives the node and the time."""

    def __init__(
        self,
        entered: Callable[[], contextlib.AbstractContextManager[tuple[Node, float]]],
        private_key: bytes,
        path: Path,
    ) -> None:
        self._entered, self._path = entered, path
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
        if not self._saving:
            kept = Kept(self._path, dict[int, Ends], {})
            known = {id_: ends for id_, ends in kept.value.items() if all(map(_is_address, ends))}
            with self._acting() as gateway:
                gateway.resume(known)
            self._saving = asyncio.create_task(self._save_often(kept))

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

    async def _save_often(self, kept: Kept[dict[int, Ends]]) -> None:
        while True:
            await asyncio.sleep(SAVE_S)
            if not kept.is_stored(whereabouts := self._gateway.whereabouts()):
                await asyncio.to_thread(kept.store, whereabouts)


def _is_address(address: tuple[str, int]) -> bool:
    return bool(literal(address[0] or "::")) and 0 <= address[1] < 65536
