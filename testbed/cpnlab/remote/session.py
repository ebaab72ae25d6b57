"""The controller's SSH session with one host's agent."""

import asyncio
import ipaddress
import re
import shlex
import sys
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE

import msgspec

from cpnd import __version__
from cpnd.config import split_endpoint
from cpnd.files import InputError
from cpnlab.netns import LabError
from cpnlab.remote import messages
from cpnlab.remote.hosts import Host, HostError

LOGIN_TIMEOUT_S = 60
LEAVE_TIMEOUT_S = 5
MAX_LINE_BYTES = 64 << 20
ERROR_LINES_SHOWN = 5
_NOT_FOUND = 127


def remote_command() -> str:
    """For any login shell. A host that shares the controller's folders needs no PATH."""
    folders = shlex.quote(f"/usr/local/bin:{Path(sys.executable).parent}")
    script = (
        f"PATH=$PATH:{folders}; cpnd --version || exit; "
        f"lab=$(command -v cpnlab) || exit {_NOT_FOUND}; "
        'sudo=; [ "$(id -u)" = 0 ] || sudo="sudo -n"; '
        'exec $sudo unshare --pid --fork --kill-child --mount-proc "$lab" agent'
    )
    return shlex.join(["sh", "-c", script])


class Session:
    def __init__(self, name: str, host: Host, ssh: Sequence[str]) -> None:
        self.name, self.host, self._ssh = name, host, ssh
        self._child: asyncio.subprocess.Process | None = None
        self._errors: deque[str] = deque(maxlen=ERROR_LINES_SHOWN)
        self.is_open = False

    def _say(self, cause: str) -> str:
        return f"host {self.name} ({self.host.ssh}): {cause}"

    async def _start(self, *arguments: str, stdin: int) -> asyncio.subprocess.Process:
        try:
            return await asyncio.create_subprocess_exec(
                *self._ssh, *arguments, stdin=stdin, stdout=PIPE, stderr=PIPE, limit=MAX_LINE_BYTES
            )
        except OSError as error:
            raise HostError(f"cannot run {self._ssh[0]}: {error.strerror}") from None

    async def address(self) -> str:
        """What its neighbours call it by. Only ssh knows what an alias stands for."""
        if self.host.endpoint:
            return split_endpoint(self.host.endpoint)[0]
        with suppress(ValueError):
            return str(ipaddress.ip_address(self.host.ssh_host))
        settings, _ = await (await self._start("-G", self.host.ssh, stdin=DEVNULL)).communicate()
        found = re.search(r"^hostname (\S+)", settings.decode(errors="replace"), re.MULTILINE)
        return found[1] if found else self.host.ssh_host

    async def open(self) -> None:
        self._child = await self._start(self.host.ssh, remote_command(), stdin=PIPE)
        self._reading_errors = asyncio.create_task(self._read_errors())
        try:
            async with asyncio.timeout(LOGIN_TIMEOUT_S):
                # A login script may print anything before these.
                while line := await self._read_line():
                    if version := re.search(rb'cpnd (\d\S*)$|"Hello","version":"(.*)"', line):
                        self._check_version((version[1] or version[2]).decode(errors="replace"))
                        if version[2]:
                            self.is_open = True
                            return
        except TimeoutError:
            raise HostError(self._say(f"no answer within {LOGIN_TIMEOUT_S} s")) from None
        cause = await self._last_words()
        if self._child.returncode == _NOT_FOUND:
            raise HostError(self._say(f"install cpnd {__version__} there ({cause})"))
        raise HostError(self._say(f"cannot start a node there: {cause}"))

    def _check_version(self, version: str) -> None:
        if version != __version__:
            cause = f"it has version {version} of cpnd, and this machine {__version__}"
            raise HostError(self._say(f"{cause}; install the same on both"))

    async def _read_line(self) -> bytes:
        assert self._child and self._child.stdout
        try:
            return await self._child.stdout.readline()
        except ValueError:
            raise HostError(self._say("its answer is too long")) from None

    async def _read_errors(self) -> None:
        assert self._child and self._child.stderr
        while chunk := await self._child.stderr.read(4096):
            self._errors.extend(filter(None, chunk.decode(errors="replace").splitlines()))

    async def _last_words(self) -> str:
        assert self._child
        with suppress(TimeoutError):
            async with asyncio.timeout(1):
                await self._child.wait()
                await self._reading_errors
        return "\n".join(self._errors) or f"{self._ssh[0]} ended with {self._child.returncode}"

    def send(self, message: messages.Message) -> None:
        assert self._child and self._child.stdin
        if not self._child.stdin.is_closing():
            self._child.stdin.write(message.line())

    async def listen(self, take: Callable[[messages.Message], object]) -> None:
        """It ends only by raising."""
        while True:
            try:
                async with asyncio.timeout(messages.SILENCE_S):
                    line = await self._read_line()
            except TimeoutError:
                self.is_open = False
                cause = f"lost during the run: silent for {messages.SILENCE_S} s"
                raise HostError(self._say(cause)) from None
            if not line.endswith(b"\n"):
                raise HostError(self._say(f"lost during the run: {await self._last_words()}"))
            try:
                message = messages.FROM_AGENT.decode(line)
            except msgspec.DecodeError:
                raise HostError(self._say(f"it said {line[:200]!r}, which is no answer")) from None
            if isinstance(message, messages.Failure):
                raise (InputError if message.is_bad_input else LabError)(self._say(message.cause))
            take(message)

    async def close(self) -> None:
        """When ssh ends by itself, all that the agent made is gone."""
        if (child := self._child) is None:
            return
        assert child.stdin and child.stdout
        child.stdin.close()
        with suppress(TimeoutError):
            async with asyncio.timeout(LEAVE_TIMEOUT_S * self.is_open):
                await child.stdout.read()
                await child.wait()
        self._reading_errors.cancel()
        # A ProxyCommand or a ControlMaster may hold the pipes, so there is no waiting for those.
        child._transport.close()  # type: ignore[attr-defined]
