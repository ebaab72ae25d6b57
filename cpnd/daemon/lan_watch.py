"""Has a gateway say which prefixes it cannot reach, so that their traffic takes another."""

import asyncio
import contextlib
import logging
from functools import partial

from cpnd.common.background import in_thread
from cpnd.config import Prefix
from cpnd.daemon.driver import Driver
from cpnd.daemon.keeper import InterfaceKeeper
from cpnd.host.lan_probe import INTERVAL_S, LanProbe
from cpnd.host.routes import EVERYWHERE
from cpnd.protocol.plan import wire_prefix

log = logging.getLogger(__name__)


async def watch_lans(keeper: InterfaceKeeper, driver: Driver) -> None:
    probe, dead, silent = LanProbe(), set[int](), set[Prefix]()
    while True:
        keeper.applied.clear()
        outcome = keeper.outcome
        assert outcome.split is not None
        tunnel, ways = outcome.split.tunnel, outcome.lans.devices
        if devices := {device for each in ways.values() for device in each}:
            with contextlib.suppress(OSError):
                dead = await in_thread(partial(probe.dead, devices))
        before, silent = silent, {subnet for subnet, way in ways.items() if way and way <= dead}
        for subnet in silent - before:
            log.warning("nothing answers on the LAN of %s; its other gateways take over", subnet)
        lost = silent | outcome.lans.lost & tunnel.shared_subnets
        lost |= {EVERYWHERE[version] for version in outcome.unserved if tunnel.is_exit}
        with driver.entered() as (node, _):
            node.gateways.set_lost(map(wire_prefix, lost))
        await (asyncio.sleep(INTERVAL_S) if devices else keeper.applied.wait())
