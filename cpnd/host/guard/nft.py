"""Runs nft(8), and hears when another program changes a table of ours."""

import contextlib
import shutil
import socket
import subprocess

from cpnd.host import holder
from cpnd.host.holder import TABLE_PREFIX, TIMEOUT_S
from cpnd.host.rtnetlink import messages

_NETLINK_NETFILTER, _NFTABLES_GROUP = 12, 1 << 6
_READS_PER_WAKE = 1024


def run(*words: str, script: str = "") -> tuple[str, int]:
    """Its output and its process id. Raises OSError."""
    path = shutil.which("nft") or shutil.which("nft", path="/usr/sbin:/sbin")
    if not path:
        raise OSError("nft is not installed (it comes with nftables)")
    pipe = subprocess.PIPE
    with subprocess.Popen(
        [path, *words], stdin=pipe, stdout=pipe, stderr=pipe, text=True, errors="replace"
    ) as process:
        try:
            output, complaint = process.communicate(script, TIMEOUT_S)
        except subprocess.TimeoutExpired:
            process.kill()
            raise OSError("nft did not finish") from None
    if process.returncode:
        raise holder.refusal(complaint)
    return output, process.pid


def interfaces() -> list[str]:
    """Those that have a table here."""
    with contextlib.suppress(OSError):
        names = holder.tables_in(run("list", "tables")[0])
        return [name.removeprefix(TABLE_PREFIX) for name in names]
    return []


class Table:
    def __init__(self, interface: str) -> None:
        self.name = TABLE_PREFIX + interface
        self.writer = 0  # the process that last wrote it for us

    def replace(self, body: str | None) -> None:
        """Raises OSError."""
        writer = holder.write_through_holder(self.name, body)
        self.writer = writer or run("-f", "-", script=holder.replacing(self.name, body))[1]

    def count(self, counter: str) -> int:
        """Raises OSError."""
        listing = run("list", "counter", "inet", self.name, counter)[0]
        return int(listing.partition("packets")[2].split()[0])


class TableWatch:
    """Turns readable when any table changes. Making one raises OSError without netfilter."""

    def __init__(self, table: Table) -> None:
        self._table, self._name = table, table.name.encode() + b"\0"
        kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
        self.socket = socket.socket(socket.AF_NETLINK, kind, _NETLINK_NETFILTER)
        try:
            self.socket.bind((0, _NFTABLES_GROUP))
        except OSError:
            self.socket.close()
            raise

    def drain(self, has_written: bool = False) -> bool:
        """Whether another program may have changed the table."""
        is_changed = False
        for _ in range(_READS_PER_WAKE):
            try:
                news = list(messages(self.socket.recv(1 << 16)))
            except BlockingIOError:
                break
            except OSError:  # the kernel dropped messages, as a large write of ours makes it do
                is_changed |= not has_written
            else:
                is_changed |= any(p != self._table.writer and self._name in b for _, p, b in news)
        return is_changed
