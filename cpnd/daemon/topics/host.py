"""The control socket's topics that take the host's guard down, for a while or for good."""

import asyncio
import logging
import signal
import time

from cpnd.common.control import require_root
from cpnd.daemon.client import DaemonError, Json
from cpnd.daemon.service import Service
from cpnd.files import InputError

MAX_PAUSE_S = 3600

log = logging.getLogger(__name__)


class HostTopics:
    def __init__(self, service: Service) -> None:
        self._service = service
        self.by_name = {"down": self._down, "pause": self._pause}

    def status(self) -> Json:
        left_s = self._service.keeper.paused_until - time.monotonic()
        return {"exit_paused_s": round(left_s)} if left_s > 0 else {}

    async def _down(self, _: Json) -> Json:
        require_root("let traffic leave outside the tunnel")
        self._service.keeper.lifts_block = True
        asyncio.get_running_loop().call_soon(signal.raise_signal, signal.SIGTERM)
        return {}

    async def _pause(self, arguments: Json) -> Json:
        require_root("let traffic leave outside the tunnel")
        seconds = arguments.get("seconds")
        if not isinstance(seconds, int | float) or not 0 <= seconds <= MAX_PAUSE_S:
            raise InputError(f"seconds: expected 0 to {MAX_PAUSE_S}")
        if not self._service.own.use_exit:
            raise InputError("this node uses no exit, so there is nothing to pause")
        try:
            await self._service.keeper.pause_exit(seconds)
        except OSError as error:
            raise DaemonError(f"cannot change the host's rules: {error.strerror}") from None
        log.info("the exit is paused for %g s", seconds)
        return {"exit_paused_s": seconds}
