"""Programs that the lab starts, and what they use."""

import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from importlib.metadata import entry_points
from pathlib import Path
from typing import TypeVar

STOP_TIMEOUT_S = 3
POLL_INTERVAL_S = 0.02
_SYSTEM_PATH = "/usr/local/sbin:/usr/sbin:/sbin"

T = TypeVar("T")


class LabError(Exception):
    """A run failed, though its input was good. The message is complete: print it and exit."""


def find_tool(name: str) -> str | None:
    return shutil.which(name) or shutil.which(name, path=_SYSTEM_PATH)


def tool(name: str) -> str:
    if path := find_tool(name):
        return path
    raise LabError(f"this needs the program {name!r}, which is not installed")


def program(name: str) -> list[str]:
    """The command for one of cpnd's programs: that of this installation, whatever PATH holds."""
    script = Path(sys.executable).with_name(name)
    if script.exists():
        return [str(script)]
    for entry in entry_points(group="console_scripts", name=name):
        start = f"import sys, {entry.module}; sys.exit({entry.module}.{entry.attr}())"
        return [sys.executable, "-P", "-c", start]
    return [tool(name)]


def wait_until(condition: Callable[[], T | None], what: str, timeout_s: float = 10) -> T:
    """The first true result of `condition`. Raises LabError when the time is up."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise LabError(f"waited {timeout_s:g} s in vain for {what}")
        time.sleep(POLL_INTERVAL_S)
    return result


class Process:
    """A program in the background, with its output in a file.

    It has its own session, so that Ctrl-C reaches only the lab, which then ends things in order.
    """

    def __init__(
        self,
        arguments: Sequence[str],
        log: Path,
        environment: dict[str, str],
        descriptors: Sequence[int] = (),
    ) -> None:
        self.log = log
        with log.open("ab") as output:
            self._child = subprocess.Popen(
                arguments,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=os.environ | environment,
                start_new_session=True,
                pass_fds=descriptors,
            )
        self.pid = self._child.pid

    @property
    def exit_code(self) -> int | None:
        """None while it runs."""
        return self._child.poll()

    def output(self) -> str:
        return self.log.read_text(errors="replace")

    def send_signal(self, number: int) -> None:
        self._child.send_signal(number)

    def wait(self, timeout_s: float | None = None) -> int:
        return self._child.wait(timeout_s)

    def stop(self) -> int:
        """Ask it to exit, and kill it if it does not."""
        self.send_signal(signal.SIGTERM)
        try:
            return self.wait(STOP_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            return self.kill()

    def kill(self) -> int:
        self.send_signal(signal.SIGKILL)
        return self.wait()

    def cpu_s(self) -> float:
        return cpu_s_of(self.pid)

    def memory_bytes(self) -> int:
        resident_pages = int(Path(f"/proc/{self.pid}/statm").read_text().split()[1])
        return resident_pages * os.sysconf("SC_PAGE_SIZE")

    def open_files(self) -> int:
        return len(os.listdir(f"/proc/{self.pid}/fd"))


def cpu_s_of(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def set_priority(pid: int, priority: int) -> None:
    """Give a process's threads a real-time priority, or with 0 the ordinary one."""
    policy = os.SCHED_RR | os.SCHED_RESET_ON_FORK if priority else os.SCHED_OTHER
    for thread in Path(f"/proc/{pid}/task").glob("*"):
        try:
            os.sched_setscheduler(int(thread.name), policy, os.sched_param(priority))
        except ProcessLookupError:
            continue
        except PermissionError:
            raise LabError("this system forbids real-time priority; leave out --realtime") from None
