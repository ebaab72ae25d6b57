"""Writes a file whole."""

import os
from pathlib import Path


def replace_file(path: Path, data: bytes, *, is_private: bool = False) -> None:
    """A crash leaves the old or the new. Raises OSError.

    A private file gets its folder's owner, so that root may write for the daemon's user.
    """
    unfinished = path.with_name(f".{path.name}.new")
    unfinished.unlink(missing_ok=True)
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
    with open(os.open(unfinished, flags, 0o600 if is_private else 0o666), "wb") as file:
        if is_private and os.geteuid() == 0:
            os.fchown(file.fileno(), (owner := path.parent.stat()).st_uid, owner.st_gid)
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    os.replace(unfinished, path)
    folder = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
