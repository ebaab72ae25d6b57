"""Finds what a name stands for, and picks its reader."""

import logging
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path

from cpnd.config import Network, load_network
from cpnd.files import InputError, PlaceError, error_at, suggest
from cpnlab.lines.traces import with_traces_found
from cpnlab.networks import built_in, mesh
from cpnlab.networks.decoding import read_topology_text
from cpnlab.networks.draft import Draft, TopologyError, count
from cpnlab.networks.graphs import read_graph
from cpnlab.networks.tables import read_table

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Hints:
    """What a file may leave unsaid. The delay and the rate are for links that have none."""

    encoding: str | None = None
    decimal: str | None = None
    delay_ms: float | None = None
    rate_mbps: float | None = None


@dataclass(frozen=True)
class Imported:
    source: str
    network: Network
    assumptions: list[str]
    is_file: bool = True

    def summary(self) -> str:
        nodes, links = len(self.network.nodes), mesh.link_count(self.network)
        size = f"{self.source}: {count(nodes, 'node')}, {count(links, 'link')}"
        line = f"{size}. Assumed: {'; '.join(self.assumptions) or 'nothing'}."
        return "".join(each if each.isprintable() else "?" for each in line)


def resolve_network(spec: str | Path, base: Path = Path()) -> Network:
    """The network in a file, relative to `base`, or of a built-in name. Raises InputError.

    What had to be assumed about a file is logged as a warning.
    """
    imported = import_network(str(spec), base)
    if imported.assumptions and imported.is_file:
        _log.warning("%s", imported.summary())
    path = base / os.path.expanduser(re.sub(r":areas=\d+$", "", str(spec)))
    try:
        return with_traces_found(imported.network, path.parent)
    except PlaceError as error:
        raise error_at(path, error.place, str(error)) from None


def import_network(spec: str, base: Path = Path(), hints: Hints | None = None) -> Imported:
    """A name may end in `:areas=5`, to have the network split into that many areas."""
    match = re.fullmatch(r"(.+):areas=(\d{1,9})", spec)
    imported = _import(match[1] if match else spec, base, hints or Hints())
    if not match:
        return imported
    from cpnlab.areas import split_into_areas

    return replace(imported, network=split_into_areas(imported.network, int(match[2])))


def _import(spec: str, base: Path, hints: Hints) -> Imported:
    path, draft = base / os.path.expanduser(spec), Draft()
    is_file = os.path.exists(path) and not os.path.isdir(path)
    try:
        if is_file:
            text = "" if _is_toml(path, "") else read_topology_text(path, hints.encoding, draft)
            if _is_toml(path, text):
                if hints != Hints():
                    raise TopologyError("a network file takes no option but --areas; edit it")
                return Imported(path.name, mesh.bounded(load_network(path)), [])
            if not read_graph(text, path, draft):
                read_table(text, hints.decimal, draft)
        elif not built_in.build(spec, draft):
            raise _not_found(spec, path)
        network = draft.finish(hints.delay_ms, hints.rate_mbps)
    except TopologyError as error:
        raise InputError(f"{path if is_file else spec}: {error}") from None
    return Imported(path.name if is_file else spec, network, draft.assumptions, is_file)


def _is_toml(path: Path, text: str) -> bool:
    header = re.search(r"^[ \t]{0,40}\[\[ ?node ?\]\]", text, re.MULTILINE | re.IGNORECASE)
    return path.suffix.lower() == ".toml" or bool(header)


def _not_found(spec: str, path: Path) -> InputError:
    if os.path.isdir(path):
        return InputError(f"{path}: this is a folder, not a network")
    if path.suffix or spec.startswith((".", "/", "~")):
        return InputError(f"{path}: No such file or directory")
    hint = suggest(spec.lower(), built_in.names()) or "; cpnlab import --list shows the latter"
    return InputError(f"{spec!r} is neither a file nor a built-in network{hint}")
