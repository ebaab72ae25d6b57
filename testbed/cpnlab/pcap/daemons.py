"""Captures on real daemons.

A process of its own reads them, or the work would delay the thread that sends the flows. It spools
each daemon's records, which are merged by time when the run is over.
"""

import base64
import heapq
import json
import pickle
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from cpnd.daemon.client import Client, DaemonError
from cpnlab.pcap.writer import Writer

RETRY_S = 0.05  # for a node that an event has stopped
START_TIMEOUT_S = 10.0

_Record = tuple[float, int, int, bool, bytes, bytes]


@contextmanager
def capture(
    pcap: Writer, sockets: Mapping[int, Path], origin: Callable[[], float]
) -> Iterator[None]:
    """Record the daemon at each node id's socket. `origin` gives time 0, by the monotonic clock."""
    with tempfile.TemporaryDirectory(prefix="cpnlab-pcap-") as folder:
        spools = {node: Path(folder, str(node)) for node in sockets}
        tasks = [(str(sockets[node]), str(spools[node])) for node in sockets]
        command = [sys.executable, "-m", __name__, json.dumps(tasks)]
        # It ends with its input, so it cannot outlive a run that is killed.
        with subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
        ) as reader:
            assert reader.stdout
            reader.stdout.readline()
            yield
            pcap.missed += int(reader.communicate()[0])
        zero = origin() + time.time() - time.monotonic()
        for at, *record in heapq.merge(*(_spooled(*each) for each in spools.items())):
            if at >= zero:
                pcap.add(at - zero, *record)  # type: ignore[arg-type]


def _spooled(node: int, path: Path) -> Iterator[_Record]:
    with path.open("rb") as spool, suppress(EOFError):
        while True:
            for at, hop, outgoing, data, payload in pickle.load(spool):
                yield at, node, hop, outgoing, base64.b64decode(data), base64.b64decode(payload)


class _Tap(threading.Thread):
    def __init__(self, socket: str, spool: str) -> None:
        super().__init__(daemon=True)
        self._socket, self._spool = socket, spool
        self.started, self._stopping = threading.Event(), threading.Event()

    def run(self) -> None:
        with open(self._spool, "wb") as spool:
            while not self._stopping.is_set():
                with suppress(DaemonError):
                    self._follow(spool)
                self._stopping.wait(RETRY_S)

    def _follow(self, spool: BinaryIO) -> None:
        for batch in Client(self._socket).stream("capture"):
            self.started.set()
            if batch["records"]:
                pickle.dump(batch["records"], spool)

    def stop(self) -> int:
        """Returns how many records the daemon missed."""
        self._stopping.set()
        missed = 0
        while self.is_alive():
            with suppress(DaemonError), Client(self._socket) as daemon:
                missed = daemon.query("capture-stop")["missed"]
            self.join(1)
        return missed


def _main(tasks: list[tuple[str, str]]) -> None:
    taps = [_Tap(*task) for task in tasks]
    for tap in taps:
        tap.start()
    for tap in taps:
        tap.started.wait(START_TIMEOUT_S)
    print(flush=True)
    sys.stdin.read()
    time.sleep(2 * RETRY_S)  # for the daemons' last batches
    print(sum(tap.stop() for tap in taps))


if __name__ == "__main__":
    _main(json.loads(sys.argv[1]))
