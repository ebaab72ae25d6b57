"""Which modules Cython compiles, and whether they run compiled.

Each .pyx is compiled, and each .py that has a .pxd beside it. Such a .py also runs as it is, for a
debugger. setup.py reads this file too, so it imports nothing of the project's.
"""

import importlib.machinery
import os
import sys
import zlib
from collections.abc import Sequence
from types import ModuleType

PACKAGES = {"cpnd": "cpnd", "cpnlab": "testbed/cpnlab"}  # and their folders in a checkout
MANIFEST = "cpnd/built.json"  # what a checkout's modules were compiled from

_ROOT = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))


def sources(root: str) -> list[str]:
    """All that Cython reads, by their paths below the root."""
    found = []
    for package in PACKAGES.values():
        for folder, _, names in os.walk(os.path.join(root, package)):
            for name in names:
                stem, suffix = os.path.splitext(name)
                if suffix in (".pyx", ".pxd") or (suffix == ".py" and f"{stem}.pxd" in names):
                    found.append(os.path.relpath(os.path.join(folder, name), root))
    return sorted(found)


def checksums(root: str) -> dict[str, int]:
    found = {}
    for path in sources(root):
        with open(os.path.join(root, path), "rb") as file:
            found[path] = zlib.crc32(file.read())
    return found


def stale_sources(root: str = _ROOT) -> list[str]:
    """Those that differ from what was compiled. Only a checkout can have any."""
    if not os.path.exists(os.path.join(root, "setup.py")) or not os.path.isdir(f"{root}/testbed"):
        return []
    import json

    try:
        with open(os.path.join(root, MANIFEST)) as file:
            built = json.load(file)
    except FileNotFoundError:
        built = {}
    return sorted({path for path, _ in built.items() ^ checksums(root).items()})


def prepare() -> None:
    """Called as cpnd is imported, so that nobody runs a stale binary unawares."""
    if os.environ.get("CPND_UNCOMPILED"):
        use_source()
    stale = [path for path in stale_sources() if is_in_use() or "/native/" in path]
    if stale:
        more = f" and {len(stale) - 1} more have" if stale[1:] else " has"
        raise SystemExit(f"error: {stale[0]}{more} changed since the last build; run `make build`")


def use_source() -> None:
    """Run the .py files from now on. Call it before any of them is imported."""
    if is_in_use():
        if "cpnd.engine.wire" in sys.modules:
            raise RuntimeError("compiled modules have been imported already")
        sys.meta_path.insert(0, _SourceFinder)


def is_in_use() -> bool:
    return _SourceFinder not in sys.meta_path


class _SourceFinder:
    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        if not path or name.partition(".")[0] not in PACKAGES:
            return None
        only_source = importlib.machinery.SourceFileLoader, importlib.machinery.SOURCE_SUFFIXES
        spec = importlib.machinery.FileFinder(path[0], only_source).find_spec(name)
        return spec if spec and spec.loader else None
