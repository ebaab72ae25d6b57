"""cpnd-guard: owns cpnd's nftables tables, so that no flush removes them, even while cpnd is away.

The kernel lets only the netlink socket that owns a table change it, and removes the table with that
socket. So this process writes for the daemons, and gives the tables up before it exits.
"""

import argparse
import contextlib
import ctypes
import os
import re
import signal
import socket
import sys
from pathlib import Path

from cpnd import __version__
from cpnd.host.systemd import Notifier

TABLE_PREFIX = "cpnd-"
TIMEOUT_S = 10.0
MAX_BYTES = 64 << 20

_ENDINGS = {signal.SIGTERM, signal.SIGINT}


def socket_path() -> Path:
    """Network namespaces may share /run, and each has its own tables."""
    folder = os.environ.get("CPND_GUARD_RUNTIME", "/run/cpnd-guard")
    return Path(folder, f"{os.stat('/proc/thread-self/ns/net').st_ino}.sock")


def replacing(name: str, body: str | None, is_owned: bool = False) -> str:
    """One transaction, so that no packet meets half of it."""
    table = f"table inet {name}"
    # Adding it first spares an error if it is missing, but would try to change an owned one.
    removal = f"{table}\n" * (not is_owned) + f"delete {table}\n"
    return removal + (f"{table} {{\n{body}\n}}\n" if body else "")


def tables_in(listing: str) -> list[str]:
    return re.findall(rf"^table inet ({TABLE_PREFIX}\S+)$", listing, re.M)


def refusal(complaint: str) -> OSError:
    cause = complaint.strip().partition("\n")[0].rpartition("Error: ")[2]
    return OSError(f"nft failed: {cause}")


def write_through_holder(name: str, body: str | None) -> int:
    """Returns the holder's process id, or 0 if none runs. Raises OSError if it refuses."""
    with socket.socket(socket.AF_UNIX) as sock:
        sock.settimeout(TIMEOUT_S)
        try:
            sock.connect(str(socket_path()))
            sock.sendall(f"{name}\n{body or ''}".encode() + b"\0")
            answer = _receive(sock)
        except OSError:
            return 0
    if not answer.isdecimal():
        raise OSError(answer)
    return int(answer)


def _receive(sock: socket.socket) -> str:
    """A message ends in a zero byte, so one that a crash cut short is never applied."""
    data = bytearray()
    while not data.endswith(b"\0"):
        if not (piece := sock.recv(1 << 16)) or len(data) > MAX_BYTES:
            raise ConnectionError
        data += piece
    return data[:-1].decode(errors="replace")


class Holder:
    """It calls libnftables, as nft(8) closes its socket. Its calls raise OSError."""

    def __init__(self) -> None:
        self._nft = ctypes.CDLL("libnftables.so.1")
        self._nft.nft_ctx_new.restype = ctypes.c_void_p
        self._nft.nft_ctx_get_output_buffer.restype = ctypes.c_char_p
        self._nft.nft_ctx_get_error_buffer.restype = ctypes.c_char_p
        self._context = ctypes.c_void_p(self._nft.nft_ctx_new(0))
        self._nft.nft_ctx_buffer_output(self._context)
        self._nft.nft_ctx_buffer_error(self._context)
        self._owned: set[str] = set()
        trial = f"trial-of-{TABLE_PREFIX}guard"  # Linux has owners since 5.12
        self._run(f"table inet {trial} {{ flags owner; }}\ndelete table inet {trial}")

    def write(self, name: str, body: str, owns: bool = True) -> None:
        flagged = body and "flags owner\n" * owns + body
        self._run(replacing(name, flagged, name in self._owned))
        self._owned = self._owned | {name} if body and owns else self._owned - {name}

    def take_all(self) -> None:
        for name in tables_in(self._run("list tables")):
            self.write(name, self._body_of(name))

    def give_all_up(self) -> None:
        for name in sorted(self._owned):
            self.write(name, self._body_of(name), owns=False)

    def answer(self, caller: socket.socket) -> None:
        caller.settimeout(TIMEOUT_S)
        name, _, body = _receive(caller).partition("\n")
        try:
            self.write(name, body)
            answer = str(os.getpid())
        except OSError as error:
            answer = str(error)
        caller.sendall(answer.encode() + b"\0")

    def _body_of(self, name: str) -> str:
        """From the kernel, which knows what is left of a pause."""
        lines = self._run(f"list table inet {name}").splitlines()[1:-1]
        return "\n".join(line for line in lines if line.strip() != "flags owner")

    def _run(self, script: str) -> str:
        has_failed = self._nft.nft_run_cmd_from_buffer(self._context, script.encode())
        output: bytes = self._nft.nft_ctx_get_output_buffer(self._context)
        complaint: bytes = self._nft.nft_ctx_get_error_buffer(self._context)
        if has_failed:
            raise refusal(complaint.decode(errors="replace"))
        return output.decode(errors="replace")


def _serve(holder: Holder, listener: socket.socket) -> None:
    """A signal is taken only between requests."""
    while True:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _ENDINGS)
        caller, _ = listener.accept()
        signal.pthread_sigmask(signal.SIG_BLOCK, _ENDINGS)
        with caller, contextlib.suppress(OSError):
            holder.answer(caller)


def _hold(holder: Holder) -> None:
    path = socket_path()
    path.parent.mkdir(mode=0o700, exist_ok=True)
    with socket.socket(socket.AF_UNIX) as listener:
        if listener.connect_ex(str(path)) == 0:
            raise OSError("it runs already")
    with socket.socket(socket.AF_UNIX) as listener:
        path.unlink(missing_ok=True)
        os.umask(0o077)
        listener.bind(str(path))
        listener.listen()
        try:
            holder.take_all()
            Notifier().ready()
            _serve(holder, listener)
        finally:
            signal.pthread_sigmask(signal.SIG_BLOCK, _ENDINGS)
            holder.give_all_up()
            path.unlink()


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="cpnd-guard",
        description="Hold cpnd's nftables tables, so that no other program can flush them.",
    )
    parser.add_argument("--version", action="version", version=f"cpnd-guard {__version__}")
    parser.parse_args()
    signal.pthread_sigmask(signal.SIG_BLOCK, _ENDINGS)
    for number in _ENDINGS:
        signal.signal(number, lambda *_: sys.exit())
    holder = None
    try:
        _hold(holder := Holder())
    except OSError as error:
        print(f"cpnd-guard: cannot hold the tables: {error}", file=sys.stderr)
        sys.exit(1 if holder else 2)
