"""cpnd-hosts: copies the nodes' names from a running cpnd to /etc/hosts.

It is a program of its own because cpnd may not write that file. So a daemon that is started by hand
or in a namespace never changes the machine's names.
"""

import argparse
import logging
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from cpnd import __version__
from cpnd.common.logs import start_logging
from cpnd.common.options import default_socket
from cpnd.daemon.client import Client, DaemonError
from cpnd.files import InputError
from cpnd.names import Host, write_block

DEFAULT_FILE = Path("/etc/hosts")
INTERVAL_S = 0.5

log = logging.getLogger("cpnd.hosts")


class HostsKeeper:
    """The names stay while cpnd is away, so that they are never asked of a name server."""

    def __init__(self, client: Client, path: Path) -> None:
        self._client, self._path = client, path
        self._hosts: list[Host] = []
        self._digest: str | None = None
        self._seen = self._state()
        self._inode = self._seen[0]
        self._written: object = None
        self._problem = ""

    def step(self) -> bool:
        """False if the file has been replaced by one that this process may not write."""
        try:
            answer = self._client.query("hosts", unless=self._digest)
            if "hosts" in answer:
                self._hosts = [Host(**row) for row in answer["hosts"]]
                self._digest = answer["digest"]
        except (DaemonError, InputError) as error:
            self._report(f"waiting for cpnd: {error}")
            return True
        before, self._seen = self._seen, self._state()
        # A file that has only just changed may be half written.
        if before != self._seen or self._written == (self._seen, self._digest):
            return True
        try:
            if write_block(self._path, self._hosts):
                log.info("%s names %d node(s)", self._path, len(self._hosts))
                self._seen = self._state()
            else:
                self._written, self._problem = (self._seen, self._digest), ""
        except OSError as error:
            if self._seen[0] != self._inode:
                return False
            self._report(f"cannot write {self._path}: {error.strerror or error}")
        return True

    def _state(self) -> tuple[int, ...]:
        try:
            status = self._path.stat()
        except OSError:
            return (0,)
        return status.st_ino, status.st_size, status.st_ctime_ns

    def _report(self, problem: str) -> None:
        if problem != self._problem:
            log.warning("%s", problem)
        self._problem = problem


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cpnd-hosts",
        description="Keep the names of cpnd's nodes in a marked block of the hosts file.",
        epilog="Example: cpnd-hosts --remove",
    )
    add = parser.add_argument
    add("--socket", type=Path, default=default_socket(), metavar="PATH", help="cpnd's socket")
    add("--file", type=Path, default=DEFAULT_FILE, metavar="PATH", help="default: %(default)s")
    add("--remove", action="store_true", help="take the block away, and exit")
    add("--version", action="version", version=f"cpnd-hosts {__version__}")
    return parser


def main(arguments: Sequence[str] | None = None) -> None:
    options = _parser().parse_args(arguments)
    start_logging("info")
    # A signal is taken only between steps, and so never cuts a change short.
    endings = {signal.SIGTERM, signal.SIGINT}
    signal.pthread_sigmask(signal.SIG_BLOCK, endings)
    if options.remove:
        try:
            if options.file.exists():
                write_block(options.file, [])
        except OSError as error:
            sys.exit(f"cpnd-hosts: cannot write {options.file}: {error.strerror or error}")
        return
    with Client(options.socket, timeout_s=2) as client:
        keeper = HostsKeeper(client, options.file)
        while keeper.step():
            if signal.sigtimedwait(endings, INTERVAL_S):
                return
    log.info("%s has been replaced; the unit must start again to write it", options.file)
