"""One network namespace, and ways to act inside it."""

import ctypes
import os
import socket
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from cpnlab.netns.cleanup import NAMESPACES
from cpnlab.netns.process import LabError, Process, tool, wait_until

CLONE_NEWNET = 0x40000000
COMMAND_TIMEOUT_S = 60
CONTACT_TIMEOUT_S = 60

Argument = str | int | float | Path

_libc = ctypes.CDLL(None, use_errno=True)


def call_libc(function: str, *arguments: int | bytes | None) -> None:
    if getattr(_libc, function)(*arguments):
        raise OSError(ctypes.get_errno(), f"{function}: {os.strerror(ctypes.get_errno())}")


def run_command(
    *arguments: Argument,
    check: bool = True,
    stdin: str = "",
    timeout_s: float = COMMAND_TIMEOUT_S,
) -> subprocess.CompletedProcess[str]:
    """Run a command to its end, and capture its output. With `check`, failure raises LabError."""
    words = [str(each) for each in arguments]
    try:
        done = subprocess.run(
            [tool(words[0]), *words[1:]],
            input=stdin,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=timeout_s,
            start_new_session=True,
        )
    except subprocess.TimeoutExpired:
        raise LabError(f"`{' '.join(words)}` did not end within {timeout_s:g} s") from None
    if check and done.returncode:
        raise LabError(f"`{' '.join(words)}` failed: {(done.stderr or done.stdout).strip()}")
    return done


class Namespace:
    """`name` is what `ip netns` calls it, and `directory` is for its files. `Rig` makes these."""

    def __init__(self, name: str, directory: Path) -> None:
        self.name = name
        self.directory = directory
        self.processes: list[Process] = []
        self._started = 0

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Move the calling thread inside. Sockets and devices opened there stay there."""
        with open("/proc/thread-self/ns/net") as home, open(NAMESPACES / self.name) as inside:
            try:
                call_libc("setns", inside.fileno(), CLONE_NEWNET)
                yield
            finally:
                call_libc("setns", home.fileno(), CLONE_NEWNET)

    def run(
        self,
        *arguments: Argument,
        check: bool = True,
        stdin: str = "",
        timeout_s: float = COMMAND_TIMEOUT_S,
    ) -> subprocess.CompletedProcess[str]:
        with self.entered():
            return run_command(*arguments, check=check, stdin=stdin, timeout_s=timeout_s)

    def ip(self, *commands: str) -> None:
        """Run `ip` commands, such as "route add default via 192.0.2.1", in one batch."""
        self.run("ip", "-batch", "-", stdin="".join(f"{command}\n" for command in commands))

    def reaches(self, address: str, *flags: Argument, wait_s: float = 0.3) -> bool:
        """Whether one ping is answered in time."""
        ping = "ping", "-n", "-c", 1, "-W", wait_s, *flags, address
        return not self.run(*ping, check=False).returncode

    def await_contact(self, address: str, wait_s: float = 0.3) -> None:
        what = f"{self.name} to reach {address}"
        wait_until(lambda: self.reaches(address, wait_s=wait_s), what, CONTACT_TIMEOUT_S)

    def sysctl(self, settings: dict[str, int], missing_ok: bool = False) -> None:
        with self.entered():
            for key, value in settings.items():
                path = Path("/proc/sys", *key.split("."))
                if not missing_ok or path.exists():
                    path.write_text(str(value))

    def forward(self) -> None:
        """Make the kernel route between this namespace's devices."""
        self.sysctl({"net.ipv4.ip_forward": 1, "net.ipv6.conf.all.forwarding": 1}, missing_ok=True)

    def spawn(
        self,
        *arguments: Argument,
        environment: dict[str, str] | None = None,
        descriptors: Sequence[int] = (),
    ) -> Process:
        """Start a program in the background. It ends with the rig, at the latest."""
        words = [tool(str(arguments[0])), *map(str, arguments[1:])]
        self._started += 1
        log = self.directory / f"{Path(words[0]).name}-{self._started}.log"
        # It is born inside, so clean-up always finds it; `ip` then gives it the right /sys.
        with self.entered():
            command = [tool("ip"), "netns", "exec", self.name, *words]
            process = Process(command, log, environment or {}, descriptors)
        self.processes = [each for each in self.processes if each.exit_code is None] + [process]
        return process

    def socket(
        self, family: int = socket.AF_INET, kind: int = socket.SOCK_DGRAM, protocol: int = 0
    ) -> socket.socket:
        with self.entered():
            return socket.socket(family, kind, protocol)

    def sent(self, device: str) -> tuple[int, int]:
        """The packets and bytes that a device has sent."""
        counts = self._counts(device)
        return int(counts[9]), int(counts[8])

    def received(self, device: str) -> tuple[int, int]:
        """The packets and bytes that a device has received."""
        counts = self._counts(device)
        return int(counts[1]), int(counts[0])

    def _counts(self, device: str) -> list[str]:
        with self.entered():
            lines = Path("/proc/thread-self/net/dev").read_text().splitlines()
        rows = {name.strip(): rest.split() for name, _, rest in (x.partition(":") for x in lines)}
        return rows[device]
