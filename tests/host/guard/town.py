"""A laptop, its exit and a server around one router, with IPv4 and IPv6, and ways to watch them."""

import contextlib
import itertools
import select
import socket
import struct
import threading
from pathlib import Path

from tests.daemon.sites import Site, eventually

ONLY_NET_ADMIN = "setpriv", "--bounding-set=-all,+net_admin", "--inh-caps=-all"
OWN_RESOLVER = "unshare", "-m", "sh", "-ec", 'mount -B "$0" /etc/resolv.conf; exec "$@"'
CILIUM = "rule add priority 9 fwmark 0x200/0xf00 lookup 2004"

_numbers = itertools.count()


def family_of(address):
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def add_table(namespace, text, family="inet"):
    """Returns what removes it."""
    name = f"test{next(_numbers)}"
    namespace.run("nft", "-f", "-", stdin=f"table {family} {name} {{\n{text}\n}}")
    return lambda: namespace.run("nft", "delete", "table", family, name)


class Counter:
    """Counts the packets that come to a namespace and match."""

    def __init__(self, namespace, match):
        self._namespace, self._name = namespace, f"count{next(_numbers)}"
        chain = f"chain c {{ type filter hook prerouting priority -400; {match} counter; }}"
        namespace.run("nft", "-f", "-", stdin=f"table inet {self._name} {{ {chain}; }}")

    def read(self):
        listing = self._namespace.run("nft", "list", "table", "inet", self._name).stdout
        return int(listing.partition("packets")[2].split()[0])


def send(namespace, address, source="", port=0, kind=socket.SOCK_DGRAM, to_port=9):
    """One datagram, or one try at a connection. Being refused is no fault."""
    with namespace.socket(family_of(address), kind) as sock, contextlib.suppress(OSError):
        sock.setblocking(False)
        if source or port:
            sock.bind((source, port))
        sock.connect((address, to_port))
        sock.send(b"?")


def seen_as(near, far, address, source="", timeout_s=0.5):
    """The address from which a datagram reaches this one, or None."""
    with near.socket(family_of(address)) as sender, far.socket(family_of(address)) as receiver:
        receiver.bind((address, 0))
        try:
            sender.bind((source, 0))
            sender.sendto(b"?", receiver.getsockname())
        except OSError:
            return None
        if select.select([receiver], [], [], timeout_s)[0]:
            return receiver.recvfrom(1)[1][0]
        return None


@contextlib.contextmanager
def chatter(namespace, addresses):
    """Some 200 datagrams a second to each address, from new sockets and from lasting ones."""
    is_done = threading.Event()

    def run():
        with contextlib.ExitStack() as cleanup:
            lasting = [cleanup.enter_context(namespace.socket(family_of(a))) for a in addresses]
            for _ in range(30_000):
                for sock, address in zip(lasting, addresses, strict=True):
                    send(namespace, address)
                    with contextlib.suppress(OSError):
                        sock.sendto(b"?", socket.MSG_DONTWAIT, (address, 9))
                if is_done.wait(0.01):
                    return

    (thread := threading.Thread(target=run)).start()
    try:
        yield
    finally:
        is_done.set()
        thread.join()


class NameServer(threading.Thread):
    """It gives `address` for any name, and no IPv6 address."""

    def __init__(self, namespace, own, address):
        super().__init__(daemon=True)
        self.address, self.askers = address, set()
        self._socket, self._is_done = namespace.socket(family_of(own)), threading.Event()
        self._socket.bind((own, 53))
        self.start()

    def run(self):
        with self._socket:
            while not self._is_done.is_set():
                if select.select([self._socket], [], [], 0.05)[0]:
                    self._answer(*self._socket.recvfrom(512))

    def _answer(self, query, asker):
        self.askers.add(asker[0])
        is_ipv4 = query.endswith(b"\0\1\0\1")
        record = struct.pack("!HHHIH", 0xC00C, 1, 1, 0, 4) + socket.inet_aton(self.address)
        header = query[:2] + struct.pack("!5H", 0x8180, 1, is_ipv4, 0, 0)
        self._socket.sendto(header + query[12:] + record * is_ipv4, asker)

    def close(self):
        self._is_done.set()
        self.join()


def look_up(namespace, server, device=None):
    """The address that this server seems to give, or None. systemd-resolved names the device."""
    with namespace.socket(family_of(server)) as sock, contextlib.suppress(OSError):
        if device:
            with namespace.entered():
                index = struct.pack("!I", socket.if_nametoindex(device))
            sock.setsockopt(socket.IPPROTO_IP, 50, index)  # IP_UNICAST_IF
        sock.settimeout(0.5)
        sock.connect((server, 53))
        sock.send(bytes.fromhex("0001 0100 0001 0000 0000 0000 0161 00 0001 0001"))
        return socket.inet_ntoa(sock.recv(512)[-4:])
    return None


def set_resolver(host, *servers):
    settings: Path = host.namespace.directory / "resolv.conf"
    settings.write_text("".join(f"nameserver {each}\n" for each in servers))
    return *OWN_RESOLVER, settings


def routing_state(host):
    listings = ("rule",), ("route", "show", "table", "all")
    lines = (
        line
        for family in ("-4", "-6")
        for words in listings
        for line in host.namespace.run("ip", family, *words).stdout.splitlines()
    )
    tables = host.namespace.run("nft", "list", "tables").stdout.splitlines()
    switches = "net.ipv4.ip_forward net.ipv6.conf.all.forwarding net.ipv4.conf.all.src_valid_mark"
    paths = (f"/proc/sys/{each.replace('.', '/')}" for each in switches.split())
    values = host.namespace.run("cat", *paths).stdout
    # Link-local routes come in their own time.
    return (
        [line for line in lines if "fe80::" not in line],
        [t for t in tables if "cpnd" in t],
        values,
    )


class Town:
    """The office is the laptop's exit, and a gateway to the printer. Its vault is not announced."""

    def __init__(self, rig):
        self.site = site = Site(rig)
        self.router = site.router
        hosts = self.office, self.laptop, self.server, self.web = site.hosts(
            ["office", "laptop", "server", "web"]
        )
        for host in hosts:
            prefix = f"2001:db8:{host.number}:"
            host.outside, host.outside6, host.router6 = (
                host.end.address,
                f"{prefix}:2",
                f"{prefix}:1",
            )
            self.router.ip(f"address add {host.router6}/64 dev {host.router_end.device}")
            host.namespace.ip(
                f"address add {host.outside6}/64 dev eth0", f"route add ::/0 via {host.router6}"
            )
            host.namespace.sysctl({"net.ipv4.conf.all.rp_filter": 1})
        self.printer, self.printer4, self.printer6 = self.behind(self.office, 10)
        self.vault, self.vault4, self.vault6 = self.behind(self.office, 11)
        self.lan_host, self.lan_host4, self.lan_host6 = self.behind(self.laptop, 12)
        self.container, self.container4, self.container6 = self.behind(self.laptop, 13)
        self.laptop.namespace.ip(CILIUM, "route add local default dev lo table 2004")
        self.names = NameServer(self.web.namespace, self.web.outside, "192.0.2.1")
        self.names6 = NameServer(self.web.namespace, self.web.outside6, "192.0.2.6")
        self.resolvers = {
            self.office: (self.web.outside, self.web.outside6),
            self.laptop: (self.laptop.router_end.address,),
            self.server: (),
        }
        self.pristine = {host: routing_state(host) for host in self.resolvers}
        self.publish(start=True)

    def behind(self, host, number):
        machine, address = self.site.behind(host, f"192.168.{number}.0/24")
        device = host.namespace.run("ip", "-o", "route", "get", address).stdout.split()[2]
        host.namespace.ip(f"address add fd00:{number}::1/64 dev {device}")
        machine.ip(
            f"address add fd00:{number}::2/64 dev eth0", f"route add ::/0 via fd00:{number}::1"
        )
        return machine, address, f"fd00:{number}::2"

    def nodes(self, **laptop):
        usual = {"endpoint": None, "use_exit": "office", "subnets": ["192.168.12.0/24"]}
        return (
            self.office.node(exit=True, subnets=["192.168.10.0/24", "fd00:10::/64"]),
            self.laptop.node(**usual | laptop),
            self.server.node(),
        )

    def publish(self, start=False, **laptop):
        for host in self.resolvers:
            host.configure(*self.nodes(**laptop))
            if start:
                self.start(host)
            else:
                host.query("reload")
        self.wait_until_whole()

    def start(self, host):
        host.start(prefix=(*set_resolver(host, *self.resolvers[host]), *ONLY_NET_ADMIN))

    def web_sees(self, host, address=None, source=""):
        return seen_as(host.namespace, self.web.namespace, address or self.web.outside, source)

    def wait_until_whole(self):
        for host in self.resolvers:
            host.wait_for_links()
        eventually(lambda: self.web_sees(self.laptop) == self.office.outside, "the exit")

    def clear_from(self, host):
        """Counts at the next router."""
        discard = "meta l4proto { tcp, udp } th dport 9"
        return Counter(self.router, f"iifname {host.router_end.device} {discard}")

    def private_addresses(self):
        """A member, a subnet and the Internet, in both families."""
        server, web = self.server, self.web
        return (
            server.address,
            server.address6,
            self.printer4,
            self.printer6,
            web.outside,
            web.outside6,
        )

    def close(self):
        self.names.close()
        self.names6.close()
