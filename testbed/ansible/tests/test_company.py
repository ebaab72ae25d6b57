"""A company, built by the manual's commands alone, under real systemd.

It has two servers, an office with a LAN, an employee, a contractor who may reach one port of one
server, and five workers from one token. The tests share the hosts, in order.
"""

import shutil
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from containers import PATIENCE_S, Server, open_site
from image import ADMIN
from packages import APT, build_packages, typed

from cpnlab.netns import wait_until
from tests.host.guard.town import Counter, family_of

WORKERS = [f"worker{number}" for number in range(1, 6)]
PRINTER = "192.168.7.9", "fd00:7::9"
HTTPS, SSH = 443, 22
RULES = """
[[allow]]
from = ["staff"]
to = ["servers", "workers", "192.168.7.0/24", "fd00:7::/64"]

[[allow]]
from = ["workers", "web"]
to = ["db"]

[[allow]]
from = ["contractors"]
to = ["web"]
protocol = "tcp"
ports = [443]
"""
CONNECT = "import socket, sys; socket.create_connection(sys.argv[1:], 20)"


class Company:
    def __init__(self, site):
        package = next(build_packages(site))
        names = "web", "db", "office", "ann", "carl", *WORKERS
        self.hosts = {
            name: Server(site, name, number, behind_nat=name in ("ann", "carl"))
            for number, name in enumerate(names, 11)
        }
        self.web, self.db, self.office, self.ann, self.carl, *self.workers = self.hosts.values()

        def install(host):
            host.wait_for_login()
            shutil.copy(package, host.root / "home" / ADMIN)
            typed(host, f"{APT} install ./cpnd_*.deb")

        self.on_all(install)
        self.printer = site.rig.namespace("printer")
        _, port = site.rig.connect(self.printer, self.office.namespace, addressed=False).ends
        for address, router, length in zip(
            PRINTER, ("192.168.7.1", "fd00:7::1"), (24, 64), strict=True
        ):
            self.office.namespace.ip(f"address add {router}/{length} dev {port.device}")
            self.printer.ip(
                f"address add {address}/{length} dev eth0", f"route add default via {router}"
            )
        for namespace in self.printer, *(host.namespace for host in self.hosts.values()):
            listener = site.cleanup.enter_context(
                namespace.socket(socket.AF_INET6, socket.SOCK_STREAM)
            )
            listener.bind(("::", HTTPS))
            listener.listen(100)

    def on_all(self, action, hosts=None):
        with ThreadPoolExecutor(3) as pool:
            return list(pool.map(action, hosts or self.hosts.values()))

    def administer(self, words, stdin=""):
        return typed(self.web, f"sudo cpnctl {words}", stdin)

    def wait_for_all(self):
        def versions():
            return {node.get("version") for node in self.web.query("nodes")["nodes"]}

        wait_until(lambda: len(versions()) == 1, "one version on all hosts", PATIENCE_S)

    def addresses(self, name):
        lines = (line.split() for line in self.administer("hosts").splitlines())
        return [address for address, *names in lines if name in names]


def connects(host, name, port):
    return host.succeeds("python3", "-c", CONNECT, name, str(port))


def resolved(host, name):
    found = host.attempt("getent", "ahosts", name).stdout
    return sorted({line.split()[0] for line in found.splitlines()})


@pytest.fixture(scope="module")
def company():
    with open_site() as site:
        yield Company(site)


def test_ten_hosts_join_and_get_their_rules(company):
    company.administer(f"create web --endpoint {company.web.address}")
    company.administer("set web tags=servers")
    for host, flags in (
        (company.db, f"--endpoint {company.db.address} --tag servers"),
        (company.office, f"--endpoint {company.office.address}"),
        (company.ann, "--tag staff"),
        (company.carl, "--tag contractors"),
    ):
        typed(host, "sudo cpnctl join", company.administer(f"invite {host.name} {flags}"))
    company.administer("set office subnets=192.168.7.0/24,fd00:7::/64")
    company.administer("set carl relay=false")
    token = company.administer("invite --uses 5 --tag workers")
    company.on_all(lambda host: typed(host, "sudo cpnctl join", token), company.workers)

    company.administer("changes --file > network.toml")
    typed(company.web, "cat >> network.toml", RULES)
    assert "carl loses access to web: everything but tcp 443" in company.administer(
        "publish network.toml"
    )
    company.wait_for_all()
    assert "[[allow]] 3" in company.administer("may carl web 443")


def test_they_use_each_others_names(company):
    for host in company.hosts.values():
        name = "db" if host is company.web else "web"
        wanted = sorted(company.addresses(name))
        wait_until(lambda: resolved(host, name) == wanted, "the names", PATIENCE_S)  # noqa: B023
    for name in "web", "db.cpn.internal", *WORKERS, *PRINTER:
        assert connects(company.ann, name, HTTPS), name
    assert all(company.on_all(lambda host: connects(host, "db", SSH), company.workers))
    assert not connects(company.workers[0], "web", SSH)
    assert connects(company.carl, "web", HTTPS)
    assert company.web.exposure("cpnd-hosts") <= 2


def forbidden(company):
    """Each address with a port at which something listens."""
    others = [name for name in company.hosts if name not in ("carl", "web")]
    yield from ((a, HTTPS) for name in others for a in company.addresses(name))
    yield from ((address, HTTPS) for address in PRINTER)
    yield from ((address, SSH) for address in company.addresses("web"))


def test_the_contractor_is_refused_all_else_at_once(company):
    for address, port in forbidden(company):
        with company.carl.namespace.socket(family_of(address), socket.SOCK_STREAM) as sock:
            sock.settimeout(PATIENCE_S)
            with pytest.raises(ConnectionRefusedError):
                sock.connect((address, port))
    assert "worker5" in typed(company.carl, "sudo cpnctl refusals")


def test_and_reaches_nothing_else_when_running_a_file_with_no_rules(company):
    carl, own = company.carl, company.addresses("carl")
    text = carl.run("cat", "/var/lib/cpnd/network.toml").partition("[[allow]]")[0]
    carl.run("install", "-D", "-m", "600", "/var/lib/cpnd/private.key", "/etc/cpnd/private.key")
    carl.run("install", "-m", "644", "/dev/stdin", "/etc/cpnd/network.toml", stdin=text)
    carl.run("mv", "/var/lib/cpnd/membership", "/var/lib/cpnd/former")
    carl.run("systemctl", "restart", "cpnd")
    for address in company.addresses("web"):
        assert connects(carl, address, HTTPS)

    others = [host for host in company.hosts.values() if host is not carl]
    counters = [
        Counter(
            host.namespace, f"{family} saddr {address}" + " tcp dport 22" * (host is company.web)
        )
        for host in others
        for family, address in zip(("ip", "ip6"), own, strict=True)
    ]

    def refused():
        rows = (row for host in others for row in host.query("refusals")["refusals"])
        return {(r["destination_address"], r["port"]) for r in rows if r["source"] == "carl"}

    with ExitStack() as sockets:
        for address, port in (targets := set(forbidden(company))):
            sock = carl.namespace.socket(family_of(address), socket.SOCK_STREAM)
            sockets.enter_context(sock).setblocking(False)
            sock.connect_ex((address, port))
        wait_until(lambda: refused() >= targets, "each receiver's refusal", PATIENCE_S)
    assert [each.read() for each in counters] == [0] * len(counters)


def test_names_follow_the_file_and_outlast_an_editor(company):
    ann, own_line = company.ann, "192.0.2.7 scanner"
    addresses = sorted(company.addresses("worker5"))
    ann.run("sed", "-i", f"1a {own_line}", "/etc/hosts")  # which replaces the file
    company.administer("rename worker5 builder")
    wait_until(lambda: resolved(ann, "builder") == addresses, "the new name", PATIENCE_S)
    assert resolved(ann, "worker5") == [] and resolved(ann, "scanner") == ["192.0.2.7"]


def test_the_names_go_with_down_and_with_the_package(company):
    first, second = company.workers[:2]
    typed(first, "sudo systemctl stop cpnd")
    assert resolved(first, "db")
    typed(first, "sudo cpnctl down")
    typed(second, f"{APT} remove cpnd")
    for host in first, second:
        assert host.run("cat", "/etc/hosts") == f"127.0.0.1 localhost {host.name}\n"
        assert host.run("cat", "/etc/resolv.conf") == ""
