"""One node's cpnd and cpnd-ga, in the node's namespace."""

import socket
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from cpnd.config import Network
from cpnd.config.dump import dump_network
from cpnd.daemon.client import Client, DaemonError
from cpnd.files.replacing import replace_file
from cpnlab.netns.namespace import Namespace
from cpnlab.netns.process import LabError, Process, program, wait_until

QUERY_TIMEOUT_S = 30
LOG_LINES_SHOWN = 15
MAX_WAITING_DATAGRAMS = 100_000

Routes = dict[tuple[str, str], list[str]]


class Daemon:
    """`process` and `ga` are None while they are meant to be stopped."""

    def __init__(self, name: str, host: Namespace, arguments: Sequence[str]) -> None:
        self.name, self.host = name, host
        self.config_path = host.directory / "network.toml"
        self.key_path = host.directory / "private.key"
        self.socket_path = host.directory / "cpnd.sock"
        self.process: Process | None = None
        self.ga: Process | None = None
        self.engine = ""
        self.sockets: list[socket.socket] = []  # which it takes in place of opening their ports
        self._arguments = arguments
        self._client = Client(self.socket_path, QUERY_TIMEOUT_S)
        self._earlier_bytes = 0, 0  # sent before the last restart
        self._earlier_received: Counter[tuple[str, int]] = Counter()

    def configure(self, network: Network, private_key: str) -> None:
        replace_file(self.config_path, dump_network(network).encode())
        replace_file(self.key_path, private_key.encode(), is_private=True)

    @property
    def running(self) -> bool:
        return self.process is not None

    def start(self, ga: bool) -> None:
        """Start whichever of the two programs is not running, without waiting for it."""
        if self.process is None or self.process.exit_code is not None:
            files = "--config", str(self.config_path), "--key", str(self.key_path)
            for sock in self.sockets:
                _discard_waiting(sock)
            self.process = self._spawn("cpnd", *files, *self._arguments, sockets=self.sockets)
        if ga and (self.ga is None or self.ga.exit_code is not None):
            self.ga = self._spawn("cpnd-ga")

    def _spawn(self, name: str, *arguments: str, sockets: Sequence[socket.socket] = ()) -> Process:
        command = [*program(name), "--socket", str(self.socket_path), *arguments]
        passed = {f"CPND_UDP_FD_{each.getsockname()[1]}": str(each.fileno()) for each in sockets}
        descriptors = [each.fileno() for each in sockets]
        return self.host.spawn(*command, environment=passed, descriptors=descriptors)

    def kill(self) -> None:
        with suppress(LabError):
            self._earlier_bytes = self.bytes_sent()
            self._earlier_received = self.bytes_received()
        for process in filter(None, (self.process, self.ga)):
            process.kill()
        self.process = self.ga = None
        self.disconnect()

    def disconnect(self) -> None:
        self._client.close()

    def check(self) -> None:
        """Raise LabError if a program has ended by itself."""
        for title, process in ("cpnd", self.process), ("cpnd-ga", self.ga):
            if process and process.exit_code is not None:
                log = _last_lines(process)
                raise LabError(f"{title} on {self.name} ended with {process.exit_code}:\n{log}")

    def query(self, topic: str, **arguments: Any) -> dict[str, Any]:
        try:
            return self._client.query(topic, arguments)
        except DaemonError as error:
            raise LabError(f"{self.name}: {error}") from None

    def _ask(self, topic: str) -> dict[str, Any] | None:
        """None from a daemon that is stopped, or still starting."""
        if self.running:
            try:
                return self._client.query(topic)
            except DaemonError:
                self.check()
        return None

    def wait_until_ready(self, links: int, timeout_s: float) -> None:
        """Wait until it answers, has this many links up, and has a GA that is past its start."""
        try:
            wait_until(lambda: self._is_ready(links), f"cpnd on {self.name}", timeout_s)
        except LabError as error:
            self.check()
            rows = (self._ask("links") or {"links": []})["links"]
            down = "".join(f"\nthis link is down: {row}" for row in rows if not row["up"])
            raise LabError(f"{error}{down}\n{_last_lines(self.process)}") from None

    def _is_ready(self, links: int) -> bool:
        self.check()
        if (self.ga and not self.ga.output()) or (answer := self._ask("links")) is None:
            return False
        self.engine = self.engine or self.query("status")["engine"]
        return sum(link["up"] for link in answer["links"]) >= links

    def paths(self) -> Routes:
        """The routes in use, by destination and class. Where there are several, the first."""
        routes = (self._ask("routes") or {"routes": []})["routes"]
        return {(each["destination"], each["class"]): each["path"] for each in reversed(routes)}

    def bytes_sent(self) -> tuple[int, int]:
        """The data and the control bytes that this node has put on links, over all its restarts."""
        data, control = self._earlier_bytes
        if (answer := self._ask("counters")) is None:
            return data, control
        counters = answer["counters"]
        return data + counters["data_bytes"], control + counters["control_bytes"]

    def bytes_received(self) -> Counter[tuple[str, int]]:
        """By each link's peer and number, over all its restarts."""
        rows = (self._ask("links") or {"links": []})["links"]
        counts = Counter({(row["peer"], row["number"]): row["received_bytes"] for row in rows})
        return self._earlier_received + counts


def _discard_waiting(sock: socket.socket) -> None:
    """What came while no daemon ran would not have been kept."""
    with suppress(OSError):
        for _ in range(MAX_WAITING_DATAGRAMS):
            sock.recv(1)


def _last_lines(process: Process | None) -> str:
    return "\n".join(process.output().splitlines()[-LOG_LINES_SHOWN:]) if process else ""
