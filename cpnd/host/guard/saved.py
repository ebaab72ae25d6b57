"""The service's last tunnel, from which the block is put up at boot, before any network is."""

import functools
import os
from dataclasses import dataclass
from pathlib import Path

from pydantic import TypeAdapter

from cpnd.files.replacing import replace_file
from cpnd.host.routes import Tunnel

NAME, LIFTED_NAME = "guard.json", "guard.json.down"


@dataclass(frozen=True)
class Saved:
    interface: str
    tunnel: Tunnel


def service_folder() -> Path | None:
    """Only cpnd's units name one, so no other daemon leaves anything for the next boot."""
    folder = os.environ.get("CPND_GUARD_DIRECTORY")
    return Path(folder) if folder else None


@functools.cache
def _format() -> TypeAdapter[Saved]:
    return TypeAdapter(Saved)


def read(path: Path) -> Saved | None:
    try:
        return _format().validate_json(path.read_bytes())
    except (OSError, ValueError):
        return None


_written: Saved | None = None


def keep(interface: str, tunnel: Tunnel) -> list[str]:
    """Returns its problems."""
    global _written
    folder, wanted = service_folder(), Saved(interface, tunnel)
    if folder is None or wanted == _written:
        return []
    try:
        if read(folder / NAME) != wanted:
            replace_file(folder / NAME, _format().dump_json(wanted))
        (folder / LIFTED_NAME).unlink(missing_ok=True)
    except OSError as error:
        return [
            f"cannot write {folder / NAME}: {error.strerror}; a boot would start with old rules"
        ]
    _written = wanted
    return []
