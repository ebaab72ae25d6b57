"""The life of a daemon: start, reload and stop."""

import asyncio
import contextlib
import dataclasses
import errno
import logging
import os
import signal
import time
from collections.abc import Awaitable, Callable, Coroutine
from functools import partial
from random import Random
from typing import Any

from cpnd import __version__
from cpnd.access.words import addresses_of
from cpnd.common.background import in_thread
from cpnd.common.options import Options
from cpnd.config import Network, NodeConfig
from cpnd.config.lint import file_warnings
from cpnd.daemon.client import DaemonError, Json
from cpnd.daemon.driver import Driver
from cpnd.daemon.endpoints import Endpoints
from cpnd.daemon.keeper import InterfaceKeeper
from cpnd.daemon.lan_watch import watch_lans
from cpnd.daemon.topics.streams import EventLog, Tap
from cpnd.devices.hosting import Hosting
from cpnd.files import InputError, numbered
from cpnd.host.connections import connections
from cpnd.host.forwarder import HostEngine, Offloads, Tun, open_tun
from cpnd.host.memory import Sweeper
from cpnd.host.systemd import Notifier
from cpnd.protocol.node import Node

SWEEP_INTERVAL_S = 10

_TUN_HINTS = {
    errno.ENOENT: "run `modprobe tun`, or give the container /dev/net/tun",
    errno.ENODEV: "run `modprobe tun`",
    errno.EACCES: "/dev/net/tun should have mode 0666",
    errno.EPERM: "cpnd needs CAP_NET_ADMIN, or root",
    errno.EBUSY: "another program has it; stop that, or use --interface",
    errno.EINVAL: "a device of another kind has this name; use --interface",
}

ReadNetwork = Callable[[], tuple[Network, NodeConfig]]

log = logging.getLogger(__name__)


class NeedsRestartError(InputError):
    pass


class Service:
    """`read_network` gives what a reload applies. It runs in a thread, and raises InputError."""

    def __init__(
        self,
        options: Options,
        key: bytes,
        network: Network,
        own: NodeConfig,
        read_network: ReadNetwork,
        cleanup: contextlib.ExitStack,
    ) -> None:
        self.options, self._key, self.network, self.own = options, key, network, own
        self._warn(file_warnings(options.config, self.network))
        self._read_network = read_network
        self.is_restarting = False
        self.events = EventLog()
        self.reloads = self.failed_reloads = 0
        self.reload_error: str | None = None
        self._notifier = Notifier()
        self._reloading = asyncio.Lock()
        self._is_reload_queued = False
        self._ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._tasks: set[asyncio.Task[None]] = set()

        offloads = dataclasses.replace(Offloads(), **dict.fromkeys(options.offloads_off, False))
        tun = cleanup.enter_context(contextlib.closing(_open_tun(options.interface, offloads)))
        self.keeper = InterfaceKeeper(tun.name, options.kept_file("lans"))
        cleanup.callback(self.keeper.close)
        self.engine = cleanup.enter_context(contextlib.closing(self._start_engine(tun, offloads)))
        self.tap = Tap(self.engine)
        cleanup.callback(self.tap.stop)
        node = Node(
            self.network,
            self.own.name,
            self._key,
            self.engine,
            now=time.monotonic(),
            random=Random(),
            entropy=os.urandom,
            listener=self.events.add,
        )
        self.driver = Driver(node, self.engine, lambda cause: self._end(DaemonError(cause)))
        cleanup.callback(self.driver.close)
        self.endpoints = Endpoints(
            self.engine, self.driver, self.keeper, options.kept_file("names")
        )
        cleanup.callback(self.endpoints.close)
        self.devices = Hosting(self.driver.entered, key, options.kept_file("devices"))
        cleanup.callback(self.devices.close)

    def _warn(self, warnings: list[str]) -> None:
        self.warnings = warnings
        for line in warnings:
            log.warning("%s", line)

    def _start_engine(self, tun: Tun, offloads: Offloads) -> HostEngine:
        assert self.own.id is not None
        try:
            return HostEngine(self.own.id, self.network.cipher, tun, offloads)
        except OSError as error:
            raise DaemonError(f"cannot start the forwarder: {error}") from None

    async def run(self, start_servers: Callable[[], Awaitable[None]]) -> None:
        """`start_servers` is called once the overlay's addresses can be bound."""
        try:
            await self._start(start_servers)
            await self._ended
        finally:
            (self._notifier.reloading if self.is_restarting else self._notifier.stopping)()
            for task in self._tasks:
                task.cancel()
            with self.driver.entered() as (node, now):
                node.stop(now)

    async def _start(self, start_servers: Callable[[], Awaitable[None]]) -> None:
        loop = asyncio.get_running_loop()
        for number in signal.SIGTERM, signal.SIGINT:
            loop.add_signal_handler(number, self._end)
        await self._adopt_connections()
        self.endpoints.listen(self.network, self.own)
        self.endpoints.adopt(self.network, self.own)
        self.devices.adopt(self.network, self.own)
        await self._apply_interface()
        await start_servers()
        self.spawn(self.keeper.keep())
        self.spawn(watch_lans(self.keeper, self.driver))
        if interval_s := self._notifier.watchdog_interval_s:
            self.spawn(_repeat(self._notifier.watchdog, interval_s))
        loop.add_signal_handler(signal.SIGHUP, self._on_hangup)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
        self.spawn(_repeat(Sweeper().sweep, SWEEP_INTERVAL_S))
        self._notifier.ready(self._summary())
        log.info("cpnd %s is ready: %s", __version__, self._summary())

    def _summary(self) -> str:
        ports = ", ".join(map(str, sorted(self.endpoints.ports))) or "none"
        return (
            f"node {self.own.name}, {len(self.endpoints.plans)} link(s), UDP port {ports}, "
            f"{self.network.routing} routing, {self.engine.name} engine"
        )

    async def _apply_interface(self) -> None:
        try:
            await self.keeper.apply()
        except OSError as error:
            raise DaemonError(f"cannot set up {self.options.interface}: {error.strerror}") from None

    async def _adopt_connections(self) -> None:
        """A new filter knows no flow, and would drop the answers that a quiet program awaits."""
        if self.network.rules:
            own = {each.network_address for each in addresses_of(self.own)}
            for each in await in_thread(lambda: [c for c in connections() if c.near in own]):
                with self.driver.entered() as (node, now):
                    node.access.adopt(*each, now)
                await asyncio.sleep(0)

    def _on_hangup(self) -> None:
        async def reload() -> None:
            async with self._reloading:
                self._is_reload_queued = False
            with contextlib.suppress(InputError, DaemonError):
                await self.reload()

        if not self._is_reload_queued:
            self._is_reload_queued = True
            self.spawn(reload())

    async def reload(self, read_network: ReadNetwork | None = None) -> Json:
        """Apply the network file anew, and say what differs. A bad one changes nothing."""
        async with self._reloading:
            self._notifier.reloading()
            try:
                network, own, changes = await in_thread(
                    partial(self._read_and_compare, read_network or self._read_network)
                )
                had_rules = bool(self.network.rules)
                self._adopt(network, own)
            except (InputError, DaemonError) as error:
                self.failed_reloads, self.reload_error = self.failed_reloads + 1, str(error)
                self.events.add("reload_failed", {"cause": str(error)}, logged=False)
                for line in str(error).splitlines():
                    log.error("the old configuration stays: %s", line)
                raise
            else:
                self.reloads, self.reload_error = self.reloads + 1, None
                if not had_rules:
                    await self._adopt_connections()
                await self._apply_interface()
                self._warn(
                    await in_thread(partial(file_warnings, self.options.config, self.network))
                )
                self.events.add("reloaded", {kind: len(each) for kind, each in changes.items()})
                return changes
            finally:
                self._notifier.ready(self._summary())

    def _read_and_compare(self, read_network: ReadNetwork) -> tuple[Network, NodeConfig, Json]:
        network, own = read_network()
        return network, own, _differences(_parts(self.network, self.own), _parts(network, own))

    def _adopt(self, network: Network, own: NodeConfig) -> None:
        for what, differs in (
            ("this node's id", own.id != self.own.id),
            ("the cipher", network.cipher != self.network.cipher),
        ):
            if differs:
                raise NeedsRestartError(
                    f"{self.options.config}: a change of {what} needs a restart"
                )
        self.endpoints.listen(network, own)
        with self.driver.entered() as (node, now):
            node.reload(network, now)
        self.network, self.own = network, own
        self.endpoints.adopt(network, own)
        self.devices.adopt(network, own)

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        def finished(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and (error := task.exception()):
                self._end(error)

        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(finished)

    def restart(self) -> None:
        if not self._ended.done():
            log.info("restarting, for a change that a reload cannot make")
            self.is_restarting = True
            self._ended.set_result(None)

    def _end(self, error: BaseException | None = None) -> None:
        self.is_restarting = False
        if self._ended.done():
            return
        if error:
            self._ended.set_exception(error)
        else:
            log.info("stopping")
            self._ended.set_result(None)


async def _repeat(action: Callable[[], None], interval_s: float) -> None:
    while True:
        action()
        await asyncio.sleep(interval_s)


def _open_tun(name: str, offloads: Offloads) -> Tun:
    try:
        return open_tun(name, offloads)
    except OSError as error:
        hint = f"; {_TUN_HINTS[error.errno]}" if error.errno in _TUN_HINTS else ""
        raise DaemonError(f"cannot make the TUN device {name}: {error.strerror}{hint}") from None


def _parts(network: Network, own: NodeConfig) -> dict[str, object]:
    settings = (key for key in Network.model_fields if key not in ("nodes", "links", "classes"))
    parts: dict[str, object] = {key: getattr(network, key) for key in settings}
    parts |= {f"node {node.name}": node for node in network.nodes}
    parts |= {f"class {each.name}": (i, each) for i, each in enumerate(network.classes)}
    for link in network.links_of(own.name):
        (peer,) = set(link.between) - {own.name}
        parts[f"link {numbered(peer, link.number)}"] = link
    return parts


def _differences(old: dict[str, object], new: dict[str, object]) -> Json:
    return {
        "added": [name for name in new if name not in old],
        "removed": [name for name in old if name not in new],
        "changed": [name for name in new if name in old and old[name] != new[name]],
    }
