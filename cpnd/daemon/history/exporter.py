"""Switches the metrics on and off, and remembers the choice across restarts."""

import contextlib
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from cpnd.common.background import in_thread
from cpnd.common.control import caller
from cpnd.common.options import metrics_address
from cpnd.daemon.client import DaemonError, Json
from cpnd.files import InputError

if TYPE_CHECKING:
    from cpnd.daemon.history.metrics import Server

log = logging.getLogger(__name__)

_Address = tuple[str, int]


class Exporter:
    """`setting` is the file that holds the address while `cpnctl metrics on` is in force."""

    def __init__(self, snapshot: Callable[[], Json], setting: Path) -> None:
        self._snapshot, self._setting = snapshot, setting
        self._server: Server | None = None
        self._is_by_flag = False
        self._error: str | None = None

    def start(self, flag: _Address | None) -> None:
        """A flag that cannot be obeyed stops the daemon. A remembered choice must not."""
        if flag:
            self._is_by_flag = True
            self._serve(flag)
            return
        try:
            with contextlib.suppress(FileNotFoundError):
                self._serve(metrics_address(self._setting.read_text(errors="replace")[:100]))
        except (InputError, DaemonError, OSError) as error:
            self._error = f"the metrics are off: {str(error).removeprefix('--metrics: ')}"
            log.warning("%s", self._error)

    def close(self) -> None:
        if self._server:
            self._server.close()
            self._server = None

    def problems(self) -> list[str]:
        return [self._error] if self._error else []

    def _serve(self, address: _Address) -> None:
        from cpnd.daemon.history.metrics import Server  # its library takes 4 MB

        try:
            self._server = Server(address, self._snapshot)
        except OSError as error:
            cause = f"cannot listen on {address[0]} port {address[1]}: {error.strerror}"
            raise DaemonError("--metrics: " * self._is_by_flag + cause) from None

    async def answer(self, arguments: Json) -> Json:
        """With `on`, which is true or false, it switches them first."""
        if (is_on := arguments.get("on")) is not None:
            if caller.get() not in (0, os.geteuid()):
                raise DaemonError("permission denied; only root may switch the metrics")
            if self._is_by_flag:
                raise InputError("cpnd runs with --metrics, which decides; remove that flag first")
            text = str(arguments.get("address"))[:100]
            try:
                address = metrics_address(text) if is_on else None
            except InputError as error:
                raise InputError(str(error).removeprefix("--metrics: ")) from None
            await self._switch(address, text)
        return {"on": bool(self._server), "url": self._server and self._server.url}

    async def _switch(self, address: _Address | None, text: str) -> None:
        before = self._server and self._server.address
        self.close()  # the new address may need the same port
        try:
            if address:
                self._serve(address)
            await in_thread(lambda: self._remember(text if address else None))
        except DaemonError:
            self.close()
            if before:
                self._serve(before)
            raise
        self._error = None

    def _remember(self, text: str | None) -> None:
        try:
            if text:
                self._setting.write_text(f"{text}\n")
            else:
                self._setting.unlink(missing_ok=True)
        except OSError as error:
            raise DaemonError(f"{self._setting}: {error.strerror}") from None
