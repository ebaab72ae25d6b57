"""A set of namespaces and links that carries one tag, and removes itself."""

import atexit
import os
import re
import resource
import signal
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from ipaddress import IPv4Address
from types import FrameType
from typing import Self

from cpnlab.lines import Shape
from cpnlab.netns import cleanup
from cpnlab.netns.links import End, Link, VethLink, WireLink, WireProcess
from cpnlab.netns.namespace import Namespace, run_command
from cpnlab.netns.process import LabError, find_tool, set_priority, tool

MAX_LINKS = 16_383  # each has a /30 of 198.19.0.0/16
TAP_QUEUE_PACKETS = 4096
CAP_NET_ADMIN, CAP_SYS_ADMIN = 12, 21
OWN_PRIORITY, PROGRAM_PRIORITY = 1, 2
_LINK_ADDRESSES = IPv4Address("198.19.0.0")
_PLAIN = Shape()
_ENDING_SIGNALS = (signal.SIGTERM, signal.SIGHUP)
_QUIET_HOST = {
    "net.ipv4.conf.all.rp_filter": 0,
    "net.ipv4.conf.default.rp_filter": 0,
    "net.ipv6.conf.all.accept_dad": 0,
    "net.ipv6.conf.default.accept_dad": 0,
    "net.ipv6.conf.default.router_solicitations": 0,
}


def obstacle() -> str | None:
    """What this process lacks for making namespaces, or None."""
    if os.geteuid() != 0:
        return "root"
    with open("/proc/self/status") as status:
        held = next(int(line.split()[1], 16) for line in status if line.startswith("CapEff:"))
    if not (held >> CAP_NET_ADMIN & 1 and held >> CAP_SYS_ADMIN & 1):
        return "the capabilities CAP_NET_ADMIN and CAP_SYS_ADMIN"
    if not os.path.exists("/dev/net/tun"):
        return "the device /dev/net/tun"
    return None if find_tool("ip") else "the program ip, from iproute2"


class Rig:
    """Use it in a `with` statement. `seed` drives the links' loss and jitter.

    It cleans up after Ctrl-C, SIGTERM and SIGHUP too. After a crash its janitor does so, and
    if that was killed as well, the next rig.
    """

    def __init__(self, seed: int = 1) -> None:
        if lacking := obstacle():
            raise LabError(f"real namespaces need {lacking}; `cpnlab sim` does not")
        for directory in cleanup.run_directories():
            cleanup.remove_if_abandoned(directory, tool("ip"))
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))  # two taps a link
        self._seed = seed
        self._namespaces: list[Namespace] = []
        self._devices: Counter[Namespace] = Counter()
        self._links = 0
        self._wire: WireProcess | None = None
        self._closed = False
        self._caught = [n for n in _ENDING_SIGNALS if signal.getsignal(n) == signal.SIG_DFL]
        for number in self._caught if _in_main_thread() else ():
            signal.signal(number, _exit)
        with _uninterrupted():
            self.directory, self._lock = cleanup.claim_directory()
            self._janitor = cleanup.start_janitor(self.directory, tool("ip"))
            atexit.register(self.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def namespace(self, label: str = "host") -> Namespace:
        """A new namespace with its loopback up. The label, any text, only helps to recognise it."""
        short = f"{len(self._namespaces) + 1}-{re.sub(r'[^A-Za-z0-9]+', '_', label)[:24]}"
        namespace = Namespace(f"{self.directory.name}-{short}", self.directory / short)
        self._namespaces.append(namespace)
        namespace.directory.mkdir()
        with _uninterrupted():
            run_command("ip", "netns", "add", namespace.name)
        namespace.sysctl(_QUIET_HOST, missing_ok=True)
        namespace.ip("link set lo up")
        return namespace

    def connect(
        self,
        a: Namespace,
        b: Namespace,
        shape: Shape = _PLAIN,
        *,
        back: Shape | None = None,
        adjustable: bool = False,
        ipv6: bool = False,
        addressed: bool = True,
        mtu: int = 1500,
    ) -> Link:
        """Join two namespaces, by their next devices: eth0, eth1 and so on.

        `back` is for the way from `b` to `a`, if that differs.
        Only an `adjustable` link is sure to accept delay, jitter or loss later.
        """
        if self._links == MAX_LINKS:
            raise LabError(f"a lab holds at most {MAX_LINKS} links; use `cpnlab sim`")
        self._links += 1
        ends = self._end(a, 1, ipv6, addressed), self._end(b, 2, ipv6, addressed)
        link: Link
        shapes = shape, back or shape
        if adjustable or any(each.needs_wire for each in shapes):
            link = WireLink(ends, shapes, self.wire, self._links)
        else:
            link = VethLink(ends, shapes, mtu)
        for near, far in (ends, ends[::-1]):
            device = f"dev {near.device}"
            settings = f"address {near.mac} mtu {mtu} txqueuelen {TAP_QUEUE_PACKETS}"
            commands = [f"link set {device} {settings} up"]
            if addressed:
                # A fixed neighbour, or a lost ARP reply would prolong every outage by a second.
                commands += [
                    f"address add {near.address}/{64 if ipv6 else 30} {device}",
                    f"neighbour add {far.address} lladdr {far.mac} {device} nud permanent",
                ]
            near.namespace.ip(*commands)
        return link

    def _end(self, namespace: Namespace, side: int, ipv6: bool, addressed: bool) -> End:
        device = f"eth{self._devices[namespace]}"
        self._devices[namespace] += 1
        mac = f"02:77:00:{self._links.to_bytes(2).hex(':')}:{side:02x}"
        v4, v6 = _LINK_ADDRESSES + 4 * self._links + side, f"2001:db8:{self._links:x}::{side}"
        return End(namespace, device, mac, str(v6 if ipv6 else v4) if addressed else "")

    @property
    def wire(self) -> WireProcess:
        self._wire = self._wire or WireProcess(self._seed)
        return self._wire

    def restart_links(self, origin: float) -> None:
        """Count the links' periods and traces from this time of the monotonic clock."""
        if self._wire:
            self._wire.restart(origin)

    def wire_cpu_s(self) -> float:
        return self._wire.cpu_s() if self._wire else 0.0

    @contextmanager
    def realtime(self) -> Iterator[None]:
        """Put the running programs, and this process meanwhile, before the machine's other work."""
        for namespace in self._namespaces:
            for process in namespace.processes:
                if process.exit_code is None:
                    set_priority(process.pid, PROGRAM_PRIORITY)
        set_priority(os.getpid(), OWN_PRIORITY)
        try:
            yield
        finally:
            set_priority(os.getpid(), 0)

    def close(self) -> None:
        with _uninterrupted():
            if self._closed:
                return
            self._closed = True
            atexit.unregister(self.close)
            cleanup.remove_run(self.directory, tool("ip"))
            for namespace in self._namespaces:
                for process in namespace.processes:
                    process.kill()
            if self._wire:
                self._wire.close()
            self._janitor.kill()
            self._janitor.wait()
            os.close(self._lock)
        for number in self._caught if _in_main_thread() else ():
            if signal.getsignal(number) is _exit:
                signal.signal(number, signal.SIG_DFL)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _exit(number: int, _: FrameType | None) -> None:
    raise SystemExit(128 + number)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and its kin until the block has ended."""
    pending: list[int] = []
    numbers = (signal.SIGINT, *_ENDING_SIGNALS) if _in_main_thread() else ()
    handlers = {n: signal.signal(n, lambda number, _: pending.append(number)) for n in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if pending:
            signal.raise_signal(pending[0])
