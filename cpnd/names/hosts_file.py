"""Keeps a marked block at the end of a hosts file, and every other line as it is.

The file is changed in place. That keeps its owner, mode, label and any link or mount, and needs no
right to write in /etc.
"""

import fcntl
import os
import re
import socket
from collections.abc import Sequence
from pathlib import Path

from cpnd.names.table import DOMAIN, Host, host_lines

MAX_FILE_BYTES = 256 << 20  # lists that block advertisers reach tens of megabytes

_BEGIN, _END = b"# BEGIN cpnd", b"# END cpnd"
_NOTICE = b": cpnd-hosts rewrites this block. Your own lines go outside it, and take precedence."
_ENTRY = re.compile(rb"[\da-f:.]+ ([a-z\d-]{1,63})\.%b( \1)?" % re.escape(DOMAIN.encode()))


def write_block(path: Path, hosts: Sequence[Host]) -> bool:
    """With no hosts, the block goes. Returns whether the file changed. Raises OSError."""
    if _with_block(old := _read(path), hosts)[0] == old:
        return False
    with path.open("r+b", buffering=0) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        old = _read(path)
        _rewrite(file.fileno(), old, *_with_block(old, hosts))
    return True


def _read(path: Path) -> bytes:
    if path.stat().st_size > MAX_FILE_BYTES:
        raise OSError(f"the file is larger than {MAX_FILE_BYTES >> 20} MiB")
    return path.read_bytes()


def _with_block(old: bytes, hosts: Sequence[Host]) -> tuple[bytes, int, bytes]:
    """The new text, how much of its start stays in place, and the owner's lines that move."""
    head, moved = _owners_lines(old)
    text = head + moved
    # A name that the owner has defined keeps its meaning, and so does this host's own.
    taken = set(re.sub(rb"#.*", b"", text.lower()).split()) if hosts else set()
    taken.add(os.fsencode(socket.gethostname().partition(".")[0].lower()))
    lines = host_lines(
        host._replace(has_short_name=host.has_short_name and host.label.encode() not in taken)
        for host in hosts
        if f"{host.label}.{DOMAIN}".encode() not in taken
    )
    # The daemon has fewer rights than this code, and so is not trusted to name nothing else.
    if entries := [line for line in map(str.encode, lines) if _ENTRY.fullmatch(line)]:
        text += b"\n" * (text[-1:] not in b"\n")
        text += b"\n".join([_BEGIN + _NOTICE, *entries, _END, b""])
    return text, len(head), moved


def _owners_lines(text: bytes) -> tuple[bytes, bytes]:
    """Those before the block, and all others: also any that were typed inside it."""
    if not (begin := re.search(rb"^%b\b" % _BEGIN, text, re.MULTILINE)):
        return text, b""
    kept, is_inside = [], False
    for line in text[begin.start() :].splitlines(keepends=True):
        if line.rstrip() in (_BEGIN + _NOTICE, _BEGIN, _END):
            is_inside = line.startswith(_BEGIN)
        elif not (is_inside and _ENTRY.fullmatch(line.rstrip())):
            kept.append(line)
    return text[: begin.start()], b"".join(kept)


def _rewrite(descriptor: int, old: bytes, new: bytes, start: int, moved: bytes) -> None:
    """The file holds each of its owner's lines at every step, so a crash loses none."""
    size = max(len(old), len(new))
    # This also claims the space, so that a full disk stops the change before it begins.
    spare = b"\n" * (size - len(old) + 1) + moved
    try:
        if os.pwritev(descriptor, [spare], 0, os.RWF_APPEND | os.RWF_SYNC) < len(spare):
            raise OSError("the disk is full")
    except OSError:
        os.ftruncate(descriptor, len(old))
        raise
    if os.pread(descriptor, len(old) + len(spare), 0) != old + spare:
        raise OSError("another program is writing the file")
    os.pwritev(descriptor, [new[start:].ljust(size - start, b"\n")], start, os.RWF_SYNC)
    end = len(old) + len(spare)
    appended = os.pread(descriptor, max(0, os.fstat(descriptor).st_size - end), end)
    os.ftruncate(descriptor, len(new) + os.pwrite(descriptor, appended, len(new)))
