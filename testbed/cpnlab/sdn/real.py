"""A network of real Open vSwitch bridges and real hosts, under a real cpnd-cre.

    with RealFabric(network, settings_for(network), hosts=["a", "b"]) as fabric:
        pings = fabric.start_ping("a", "b", interval_s=0.1)
        fabric.run(5)

The switches and the controller share one namespace, and each host has its own.
"""

import re
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import tomlkit

from cpnd.config import Network
from cpnd.daemon.client import Client, DaemonError
from cpnd.sdn.settings import Settings
from cpnlab.netns import LabError, Link, Namespace, Process, Rig, Shape, program, wait_until
from cpnlab.netns.process import set_priority
from cpnlab.sdn.fabric import HOST_PREFIX_LENGTH, Ping, await_discovery, host_address, shape_of
from cpnlab.sdn.ovs import START_TIMEOUT_S, OpenVSwitch, bridge_commands

CONTROLLER = "127.0.0.1:6653"
_ANSWER = re.compile(r"^\[([\d.]+)\].* time=([\d.]+) ms\n", re.MULTILINE)


class Host(NamedTuple):
    namespace: Namespace
    address: str


class Tls(NamedTuple):
    """PEM files. The controller and the switches show the same certificate."""

    certificate: Path
    key: Path
    authority: Path


class RealFabric:
    """`hosts` names the switches that get a host. With `wait`, discovery has then ended."""

    def __init__(
        self,
        network: Network,
        settings: Settings,
        hosts: Iterable[str],
        *,
        seed: int = 1,
        access_ms: float = 0,
        tls: Tls | None = None,
        wait: bool = True,
    ) -> None:
        self.bridges = {node.name: f"s{i}" for i, node in enumerate(network.nodes, 1)}
        self.hosts: dict[str, Host] = {}
        self.links: list[tuple[set[str], Link]] = []
        self._tls = tls
        self._pings: list[tuple[Process, list[Ping]]] = []
        self._rig = Rig(seed)
        try:
            self.namespace = self._rig.namespace("switches")
            self.socket = self.namespace.directory / "cre.sock"
            self._client = Client(self.socket)
            self.ovs = OpenVSwitch(self.namespace)
            self.start_controller(settings)
            self._build(network, hosts, Shape(delay_ms=access_ms))
            _run_promptly(self.ovs.process)
            if wait:
                await_discovery(self, network)
        except BaseException:
            self._rig.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._client.close()
        self._rig.close()

    def _build(self, network: Network, hosts: Iterable[str], access: Shape) -> None:
        devices: dict[str, list[str]] = {name: [] for name in self.bridges}
        for each in network.all_links():
            link = self._connect(self.namespace, shape_of(each))
            self.links.append((set(each.between), link))
            for name, end in zip(each.between, link.ends, strict=True):
                devices[name].append(end.device)
        for number, name in enumerate(hosts):
            host = self.hosts[name] = Host(self._rig.namespace(name), str(host_address(number)))
            # Left alone, a host asks for routers and announces groups, which blurs the counts.
            host.namespace.sysctl({"net.ipv6.conf.default.disable_ipv6": 1}, missing_ok=True)
            devices[name].append(self._connect(host.namespace, access).ends[1].device)
            host.namespace.ip(f"address add {host.address}/{HOST_PREFIX_LENGTH} dev eth0")
        commands = []
        if tls := self._tls:
            commands.append(["set-ssl", str(tls.key), str(tls.certificate), str(tls.authority)])
        target = f"{'ssl' if tls else 'tcp'}:{CONTROLLER}"
        for datapath_id, (name, bridge) in enumerate(self.bridges.items(), 1):
            commands += bridge_commands(bridge, datapath_id, devices[name], target)
        self.ovs.configure(*commands)

    def _connect(self, namespace: Namespace, shape: Shape) -> Link:
        # Always the wire: its taps have no checksum offload, which this datapath cannot finish.
        return self._rig.connect(namespace, self.namespace, shape, adjustable=True, addressed=False)

    def start_controller(self, settings: Settings) -> None:
        config = self.namespace.directory / "cre.toml"
        tables = settings.model_dump(mode="json", by_alias=True, exclude_defaults=True)
        config.write_text(tomlkit.dumps(tables), encoding="utf-8")
        options = ["--config", config, "--socket", self.socket, "--listen", CONTROLLER]
        if tls := self._tls:
            options += ["--tls-cert", tls.certificate, "--tls-key", tls.key]
            options += ["--tls-ca", tls.authority]
        self.controller = self.namespace.spawn(*program("cpnd-cre"), *map(str, options))
        wait_until(self._is_answering, "cpnd-cre to start", START_TIMEOUT_S)
        _run_promptly(self.controller)

    def _is_answering(self) -> bool:
        if self.controller.exit_code is not None:
            raise LabError(f"cpnd-cre has exited: {self.controller.output().strip()}")
        try:
            return bool(self._client.query("status"))
        except DaemonError:
            return False

    @property
    def now(self) -> float:
        return time.monotonic()

    def run(self, seconds: float) -> None:
        time.sleep(max(0.0, seconds))
        wall_clock_ahead_s = time.time() - time.monotonic()
        for process, pings in self._pings:
            for answered_at, round_trip_ms in _ANSWER.findall(process.output())[len(pings) :]:
                sent_at = float(answered_at) - wall_clock_ahead_s - float(round_trip_ms) / 1e3
                pings.append(Ping(sent_at, float(round_trip_ms)))

    def query(self, topic: str, **arguments: Any) -> dict[str, Any]:
        try:
            return self._client.query(topic, arguments)
        except DaemonError as error:
            raise LabError(f"cpnd-cre does not answer: {error}") from None

    def set_link(self, a: str, b: str, **changes: Any) -> None:
        for ends, link in self.links:
            if ends == {a, b}:
                link.set(**changes)

    def start_ping(self, source: str, destination: str, interval_s: float) -> Sequence[Ping]:
        command = "ping", "-D", "-n", "-i", interval_s, self.hosts[destination].address
        process = self.hosts[source].namespace.spawn(*command, environment={"LC_ALL": "C"})
        self._pings.append((process, []))
        return self._pings[-1][1]

    def rules(self, switch: str) -> list[str]:
        """As ovs-ofctl prints them."""
        command = "ovs-ofctl", "-O", "OpenFlow13", "dump-flows", self.bridges[switch]
        return [line.strip() for line in self.ovs.run(*command).splitlines() if "cookie=" in line]


def _run_promptly(process: Process) -> None:
    """Switches and their controller have machines of their own, so other work must not delay them.

    Some containers forbid this.
    """
    with suppress(LabError):
        set_priority(process.pid, 1)
