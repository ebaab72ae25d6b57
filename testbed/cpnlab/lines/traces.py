"""Reads recordings of lines: one number on each line of a file. A bad one raises InputError."""

import os
import re
from array import array
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

from cpnd.config import LinkConfig, Network, WayBack
from cpnd.files import InputError, PlaceError, read_text
from cpnlab.lines.capacity import Capacity
from cpnlab.lines.shape import Shape

MAX_DELAY_MS = 60_000
MAX_TIME_MS = 10**10
_VALUE = re.compile(
    r'"?\s*\+?(-?(?:\d+(?:[.,]\d*)?|\.\d+)(?:e[-+]?\d+)?)\s*(ms|%)?\s*"?[,;]*', re.I
)
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")

_Way = TypeVar("_Way", LinkConfig, WayBack)


def read_capacity(path: str) -> Capacity:
    return Capacity(_read("capacity_trace", path))


def read_delays(path: str) -> Sequence[float]:
    """In milliseconds."""
    return _read("delay_trace", path)


def read_losses(path: str) -> Sequence[float]:
    """As chances, from 0 to 1."""
    return _read("loss_trace", path)


def with_traces_found(network: Network, folder: Path) -> Network:
    """The network with the whole path of each trace, which is checked. Raises PlaceError."""
    links = []
    for index, link in enumerate(network.links):
        found = _found(link, folder, ("link", index))
        if link.back:
            back = _found(link.back, folder, ("link", index, "back"))
            found = found.model_copy(update={"back": back})
        links.append(found)
    if any(link.bottleneck or link.back for link in links):
        _check_bottlenecks(links)
    return network if tuple(links) == network.links else network.replace(links=links)


def _check_bottlenecks(links: Sequence[LinkConfig]) -> None:
    replayed: dict[str, str] = {}
    for index, link in enumerate(links):
        for shape in (Shape.of(link, sender) for sender in link.between):
            name, trace = shape.bottleneck, shape.capacity_trace
            if name and replayed.setdefault(name, trace) != trace:
                cause = "all links that cross a bottleneck need the same capacity_trace, or none"
                raise PlaceError(("link", index, "bottleneck"), cause)


def _found(way: _Way, folder: Path, place: tuple[str | int, ...]) -> _Way:
    paths = {}
    for key in _PARSERS:
        if name := getattr(way, key):
            paths[key] = os.path.abspath(folder / os.path.expanduser(name.strip()))
            try:
                _read(key, paths[key])
            except InputError as error:
                raise PlaceError((*place, key), str(error)) from None
    return way.model_copy(update=paths) if paths else way


def _read(key: str, path: str) -> Sequence[float]:
    if not os.path.isfile(path):
        raise InputError(f"{path}: there is no such file")
    status = os.stat(path)
    return _parse(key, path, (status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=64)
def _parse(key: str, path: str, _version: object) -> Sequence[float]:
    if not (values := array("d", _PARSERS[key](path))):
        raise InputError(f"{path}: the trace holds no number")
    return values


def _times(path: str) -> Iterator[float]:
    last, line = 0.0, 0
    for line, time, _ in _numbers(path, "ms"):
        if not 0 <= time <= MAX_TIME_MS or time % 1:
            raise _error(path, line, f"{time:g} is not whole milliseconds from the trace's start")
        if time < last:
            cause = f"{time:.0f} comes after {last:.0f}, but a capacity trace's times never fall"
            raise _error(path, line, cause)
        yield (last := time)
    if line and not last:
        raise _error(path, line, "the last time is the trace's length, so it must be above 0")


def _delays(path: str) -> Iterator[float]:
    for line, delay_ms, _ in _numbers(path, "ms"):
        if not 0 <= delay_ms <= MAX_DELAY_MS:
            raise _error(path, line, f"a delay is from 0 to {MAX_DELAY_MS} ms, not {delay_ms:g}")
        yield delay_ms


def _losses(path: str) -> Iterator[float]:
    for line, value, unit in _numbers(path, "%"):
        loss = value / 100 if unit else value
        if not 0 <= loss <= 1:
            raise _error(path, line, f"a loss is from 0 to 1, or from 0% to 100%, not {value:g}")
        yield loss


_PARSERS = {"capacity_trace": _times, "delay_trace": _delays, "loss_trace": _losses}


def _numbers(path: str, unit: str) -> Iterator[tuple[int, float, str]]:
    """Each line's number, value and unit. Comments, empty rows and a heading are passed over."""
    may_be_heading = True
    for line, text in enumerate(read_text(Path(path)).split("\n"), 1):
        if text.isascii() and text.isdigit():
            yield line, float(text), ""
        elif not (text := text.partition("#")[0].strip().strip(",;")):
            continue
        elif (match := _VALUE.fullmatch(text)) and (match[2] or unit).lower() == unit:
            if _THOUSANDS.fullmatch(match[1]):
                raise _error(path, line, f"{match[1]} can be read two ways; write it with no comma")
            yield line, float(match[1].replace(",", ".")), match[2] or ""
        elif not (may_be_heading and text.lstrip('"')[:1].isalpha()):
            raise _error(path, line, f"expected one number, and found {text[:40]!r}")
        may_be_heading = False


def _error(path: str, line: int, cause: str) -> InputError:
    return InputError(f"{path}: line {line}: {cause}")
