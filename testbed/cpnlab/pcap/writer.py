"""Writes the records of `cpnctl capture` for a whole network, each marked with its node."""

from pathlib import Path
from typing import Self

import msgspec

from cpnd.config import DEFAULT_CLASS, Network, class_id
from cpnd.ctl.commands.capture import FILE_HEADER, cooked_record, pack_record
from cpnd.files import InputError

LEGEND_ETHERTYPE = 0x88B6
LEGEND_NAMES = 1000  # in one record, so that it fits the file's snap length


class Writer:
    """`with Writer(path) as pcap:` opens the file at once, so that a bad path costs no run."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.records = self.missed = 0
        try:
            self._file = path.open("wb")
        except OSError as error:
            raise self._fault(error) from None
        self._write(FILE_HEADER)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._file.close()
        except OSError as error:
            raise self._fault(error) from None

    def describe(self, network: Network) -> None:
        """Packets hold only numbers, so the file begins with the routing and the names."""
        classes = [DEFAULT_CLASS, *(each.name for each in network.classes)]
        names = [("class", class_id(name), name) for name in classes]
        names += [("node", node.id or 0, node.name) for node in network.nodes]
        for start in range(0, len(names), LEGEND_NAMES):
            legend = msgspec.msgpack.encode([network.routing, names[start : start + LEGEND_NAMES]])
            self._write(cooked_record(0, False, LEGEND_ETHERTYPE, legend))

    def add(
        self, at: float, node: int, hop: int, outgoing: bool, data: bytes, payload: bytes
    ) -> None:
        """`at` is the run's time, and the rest is the engine's `Captured`."""
        self._write(pack_record(at, hop, outgoing, data, payload, node))
        self.records += 1

    def summary(self) -> str:
        missed = f", and {self.missed:,} that came too fast are missing" if self.missed else ""
        return f"{self.path}: {self.records:,} records{missed}"

    def _write(self, data: bytes) -> None:
        try:
            self._file.write(data)
        except OSError as error:
            raise self._fault(error) from None

    def _fault(self, error: OSError) -> InputError:
        return InputError(f"{self.path}: {error.strerror}")
