"""Hosts around one router, which stands for the Internet and can firewall, translate or shrink."""

import contextlib
import hashlib
import os
import socket
import threading
from ipaddress import ip_network

from cpnd.config import Network
from cpnd.daemon.client import Client, DaemonError
from cpnd.keys import encode_key, public_key
from cpnlab.netns.process import program, wait_until
from cpnlab.networks import dump_network

PATIENCE_S = 60
DIAMOND = [{"between": list(pair)} for pair in ("ab", "ac", "bd", "cd")]


def eventually(condition, what="a condition"):
    return wait_until(condition, what, PATIENCE_S)


class Host:
    def __init__(self, rig, router, name, number):
        """With no router, the caller plugs it in, and it has no endpoint."""
        self.name, self.number = name, number
        self.namespace = rig.namespace(name)
        self.end = None
        if router:
            self.end, self.router_end = rig.connect(self.namespace, router).ends
            self.namespace.ip(f"route add default via {self.router_end.address}")
        self.address, self.address6 = f"10.77.0.{number}", f"fd77::{number}"
        self.key = hashlib.sha256(name.encode()).digest()
        self.config_path, self.key_path, self.socket_path = (
            self.namespace.directory / each for each in ("network.toml", "private.key", "socket")
        )
        self.key_path.touch(0o600)
        self.key_path.write_text(encode_key(self.key))
        self.process = None

    def node(self, **changes):
        return {
            "id": self.number,
            "name": self.name,
            "public_key": encode_key(public_key(self.key)),
            "addresses": [f"{self.address}/24", f"{self.address6}/64"],
            "endpoint": self.end and self.end.address,
        } | changes

    def flags(self):
        return "--config", self.config_path, "--key", self.key_path, "--socket", self.socket_path

    def command(self, *flags):
        return [*program("cpnd"), *self.flags(), *flags]

    def configure(self, *nodes, **more):
        self.config_path.write_text(dump_network(Network.model_validate({"node": nodes, **more})))

    def start(self, *flags, prefix=(), environment=None):
        command = *prefix, *self.command(*flags)
        self.process = self.namespace.spawn(*command, environment=environment)

    def reload(self, *nodes, **more):
        self.configure(*nodes, **more)
        return self.query("reload")

    def query(self, topic, **arguments):
        with Client(self.socket_path, PATIENCE_S) as client:
            return client.query(topic, arguments)

    def links(self):
        """Empty while the daemon starts."""
        assert self.process.exit_code is None, self.process.output()
        try:
            return self.query("links")["links"]
        except DaemonError:
            return []

    def wait_for_links(self, up=None):
        """Until this many are up; by default all."""

        def settled():
            links = self.links()
            return links and sum(each["up"] for each in links) == (len(links) if up is None else up)

        eventually(settled, f"the links of {self.name}")

    def drops(self, reason):
        return self.query("counters")["drops"][reason]

    def diagnosis(self, check):
        return " ".join(c["detail"] for c in self.query("doctor")["checks"] if c["check"] == check)

    def reaches(self, address, *flags):
        return self.namespace.reaches(address, *flags)


class Site:
    def __init__(self, rig):
        self.rig, self.router = rig, rig.namespace("router")
        self.router.forward()
        self._hosts = 0

    def hosts(self, names, plugged=True):
        first, self._hosts = self._hosts + 1, self._hosts + len(names)
        router = self.router if plugged else None
        return [Host(self.rig, router, name, n) for n, name in enumerate(names, first)]

    def behind(self, host, subnet):
        """A plain machine on a subnet behind a host, and its address."""
        machine, prefix = self.rig.namespace("behind"), ip_network(subnet)
        inside, outside = self.rig.connect(machine, host.namespace, addressed=False).ends
        host.namespace.ip(f"address add {prefix[1]}/{prefix.prefixlen} dev {outside.device}")
        machine.ip(
            f"address add {prefix[2]}/{prefix.prefixlen} dev {inside.device}",
            f"route add default via {prefix[1]}",
        )
        return machine, str(prefix[2])


def start_all(hosts, *nodes, flags=(), **more):
    for host in hosts:
        host.configure(*(nodes or [each.node() for each in hosts]), **more)
        host.start(*flags)
    for host in hosts:
        host.wait_for_links()


@contextlib.contextmanager
def ahead_of_other_work(hosts):
    """Real-time priority where it is to be had, or a busy machine would add stalls of its own."""
    threads = [int(each) for h in hosts for each in os.listdir(f"/proc/{h.process.pid}/task")]

    def schedule(policy, priority):
        for thread in 0, *threads:
            with contextlib.suppress(OSError):
                os.sched_setscheduler(thread, policy, os.sched_param(priority))

    schedule(os.SCHED_RR | os.SCHED_RESET_ON_FORK, 1)
    try:
        yield
    finally:
        schedule(os.SCHED_OTHER, 0)


def firewall(namespace, hook=None, rule="", kind="filter"):
    """Replace the namespace's one rule; with no hook, remove it."""
    chain = f"chain c {{ type {kind} hook {hook} priority 0; {rule}; }}"
    table = f"table ip test {{ {chain}; }}\n" if hook else ""
    namespace.run("nft", "-f", "-", stdin=f"flush ruleset\n{table}")


def transfers_intact(source, destination, address, size=300_000):
    """Whether TCP carries this much from one namespace to the other, byte for byte."""
    family, data = socket.AF_INET6 if ":" in address else socket.AF_INET, os.urandom(size)
    with (
        destination.socket(family, socket.SOCK_STREAM) as listener,
        source.socket(family, socket.SOCK_STREAM) as sender,
    ):
        listener.bind((address, 0))
        listener.listen()
        sender.settimeout(PATIENCE_S)
        sender.connect(listener.getsockname())
        with listener.accept()[0] as receiver:
            receiver.settimeout(PATIENCE_S)
            sending = threading.Thread(target=sender.sendall, args=[data])
            sending.start()
            received = receiver.makefile("rb").read(size)
            sending.join()
    return received == data
