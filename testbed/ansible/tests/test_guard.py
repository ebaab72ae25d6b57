"""An exit and its user under systemd-networkd, from the last release on. Nothing may leak.

The laptop sends to a member, a subnet and the Internet all along, and its router, the desk,
counts what comes in clear. The tests share the hosts, in order. `make test-deploy` runs this.
"""

import json
import shutil

import pytest
from containers import NETWORK, PATIENCE_S, Server, open_site
from dhcp import DhcpServer
from image import ADMIN
from packages import APT, build_packages, last_release, typed

from cpnlab.netns import wait_until
from cpnlab.netns.process import LabError
from tests.host.guard.town import Counter, add_table, chatter, seen_as

WEB, WEB6, PREFIX6 = "203.0.113.9", "2001:db8:ff::9", "2001:db8:1:"
PRIVATE = "10.77.0.1", "fd77::1", "192.168.10.2", "fd00:10::2", WEB, WEB6
NETWORKD = f"""[Match]\nName=eth0\n[Network]\nDHCP=ipv4\nIPv6AcceptRA=no
Address={PREFIX6}:{{}}/64\nGateway={PREFIX6}:fe\n"""
OLD_RECIPE = """table inet exit { chain leaving {
type nat hook postrouting priority srcnat; iifname "cpn0" oifname != "cpn0" masquerade; }; }"""
DOCKER = "iptables -P FORWARD DROP; iptables -N DOCKER-USER; iptables -A FORWARD -j DOCKER-USER"
# Or the desk would spend on the chatter the few ICMP errors that it may send.
DISCARD = "chain c { type filter hook prerouting priority 0; udp dport 9 drop; }"
ONLY_HTTPS = "chain c { type filter hook input priority 0; th dport 7470 drop; }"
FLUSH_BOTH = "nft flush ruleset; ip -4 rule flush protocol 77; ip -6 rule flush protocol 77"
LATE = "[Service]\nExecStartPre=/bin/sh -c 'until test -e /run/go; do sleep 0.1; done'\n"


class Hosts:
    def __init__(self, site):
        self.old_package, self.package = last_release(site), next(build_packages(site))
        self.desk = site.desk
        self.desk.ip(
            f"address add {PREFIX6}:fe/64 dev switch",
            *(f"address add {each} dev lo" for each in (WEB, WEB6)),
        )
        add_table(self.desk, DISCARD)
        self.dhcp = DhcpServer(self.desk, "switch", f"{NETWORK}.254")
        site.cleanup.callback(self.dhcp.close)
        self.london, self.laptop = self.all = Server(site, "london", 1), Server(site, "laptop", 2)
        for number, host in enumerate(self.all, 1):
            host.wait_for_login()
            self.dhcp.addresses[mac_of(host)] = host.address
            host.run("tee", "/etc/systemd/network/eth0.network", stdin=NETWORKD.format(number))
            host.run("systemctl", "enable", "--now", "systemd-networkd")
            self.install(host, self.old_package)
        prefixes = "--prefix 10.77.0.0/24 --prefix fd77::/64"
        typed(self.london, f"sudo cpnctl create london --endpoint {NETWORK}.1 {prefixes}")
        typed(
            self.laptop, "sudo cpnctl join", stdin=typed(self.london, "sudo cpnctl invite laptop")
        )
        text = self.london.run("cat", "/var/lib/cpnd/network.toml")
        london = 'name = "london"\nexit = true\nsubnets = ["192.168.10.0/24", "fd00:10::/64"]\n'
        text = text.replace('name = "london"\n', london)
        text = text.replace('name = "laptop"\n', 'name = "laptop"\nuse_exit = "london"\n')
        self.london.run("cpnctl", "publish", "/dev/stdin", stdin=text)
        self.london.namespace.forward()
        self.london.namespace.run("nft", "-f", "-", stdin=OLD_RECIPE)
        self.wait_for_exit()
        self.clear = Counter(self.desk, f"ether saddr {mac_of(self.laptop)} udp dport 9")

    def install(self, host, package):
        typed(host, "rm -f cpnd_*.deb")
        shutil.copy(package, host.root / "home" / ADMIN)
        typed(host, f"{APT} install ./cpnd_*.deb")

    def web_sees(self):
        return [seen_as(self.laptop.namespace, self.desk, each) for each in (WEB, WEB6)]

    def wait_for_exit(self):
        london = [self.london.address, f"{PREFIX6}:1"]
        try:
            wait_until(lambda: self.web_sees() == london, "the exit", PATIENCE_S)
        except LabError:
            report = "cpnctl doctor; ip -br address; ip route; ip rule; journalctl -n 30 -u 'cpnd*'"
            print(self.web_sees(), *(host.attempt("sh", "-c", report).stdout for host in self.all))
            raise


def mac_of(host):
    return json.loads(host.run("ip", "-j", "link", "show", "eth0"))[0]["address"]


def reboot(host):
    """A container's network outlives it, so this takes away what a real reboot would."""
    host.halt()
    host.namespace.ip("link set eth0 down", "address flush dev eth0")
    host.namespace.run("nft", "flush", "ruleset")
    for family in "-4", "-6":
        host.namespace.run("ip", family, "rule", "flush", "protocol", 77)
        host.namespace.run("ip", family, "route", "flush", "table", "all", "protocol", 77)
    host.namespace.sysctl({"net.ipv4.ip_forward": 0, "net.ipv6.conf.all.forwarding": 0})
    host.boot()
    host.wait_for_login()


@pytest.fixture(scope="module")
def site_hosts():
    with open_site() as site:
        yield Hosts(site)


@pytest.fixture
def hosts(site_hosts):
    before = site_hosts.clear.read()
    with chatter(site_hosts.laptop.namespace, PRIVATE):
        yield site_hosts
    assert site_hosts.clear.read() == before


def test_an_upgrade_from_the_last_release_beside_the_old_recipe(hosts):
    for host in hosts.laptop, hosts.london:
        hosts.install(host, hosts.package)
        assert host.query("status")["version"] != "0.1.0"
        hosts.wait_for_exit()
    for host in hosts.all:
        assert host.query("status")["problems"] == []
        assert host.exposure("cpnd") <= 2


def test_restarts_of_cpnd_networkd_and_the_firewall(hosts):
    laptop = hosts.laptop
    laptop.run("systemctl", "start", "nftables")
    for unit in ["cpnd", "systemd-networkd", "nftables"] * 3:
        laptop.run("systemctl", "restart", unit)
        hosts.wait_for_exit()
    laptop.run("systemctl", "stop", "cpnd")
    laptop.run("systemctl", "reload", "nftables")
    laptop.run("systemctl", "restart", "systemd-networkd")
    assert "has joined" in laptop.attempt("cpnctl", "doctor").stdout
    laptop.run("systemctl", "start", "cpnd")
    hosts.wait_for_exit()


def test_flushing_both_the_firewall_and_the_rules_lifts_nothing(hosts):
    laptop = hosts.laptop

    def holder():
        is_ready = laptop.unit("cpnd-guard", "ActiveState") == "active"
        return is_ready and laptop.unit("cpnd-guard", "MainPID")

    laptop.run("sh", "-ec", FLUSH_BOTH)
    hosts.wait_for_exit()
    killed = holder()
    laptop.run("systemctl", "kill", "--signal=KILL", "cpnd-guard")
    wait_until(lambda: holder() not in (False, "0", killed), "a new holder", PATIENCE_S)
    hosts.wait_for_exit()
    laptop.run("systemctl", "stop", "cpnd")
    laptop.run("systemctl", "restart", "cpnd-guard")
    laptop.run("systemctl", "stop", "nftables")
    laptop.run("sh", "-ec", FLUSH_BOTH)
    assert hosts.web_sees() == [None, None]
    laptop.run("systemctl", "start", "cpnd")
    hosts.wait_for_exit()
    assert laptop.query("status")["problems"] == []


def test_where_udp_is_blocked_the_exit_is_reached_on_port_443(hosts):
    def transports():
        return {row["transport"] for row in hosts.laptop.query("links")["links"] if row["up"]}

    typed(hosts.london, "sudo cpnctl set london tcp_port=443")
    wait_until(lambda: hosts.laptop.query("status")["network_version"] == 4, "it", PATIENCE_S)
    unblock = add_table(hosts.london.namespace, ONLY_HTTPS)
    wait_until(lambda: transports() == {"tcp"}, "a link over TCP", PATIENCE_S)
    hosts.wait_for_exit()
    assert '"cpnd"' in hosts.london.run("ss", "-Htnp", "state", "established", "sport", "443")
    unblock()
    wait_until(lambda: "udp" in transports(), "the link over UDP", PATIENCE_S)


def test_a_reboot_with_a_late_daemon_and_a_dhcp_server_that_pushes_routes(hosts):
    laptop = hosts.laptop
    hosts.dhcp.routes = ["0.0.0.0/0", "0.0.0.0/1", "128.0.0.0/1"]  # CVE-2024-3661
    laptop.run("mkdir", "/etc/systemd/system/cpnd.service.d")
    laptop.run("tee", "/etc/systemd/system/cpnd.service.d/late.conf", stdin=LATE)
    laptop.run("systemctl", "enable", "nftables")
    reboot(laptop)  # logging in shows that callers are answered
    assert "128.0.0.0/1" in laptop.run("ip", "route")
    assert not laptop.succeeds("ip", "link", "show", "cpn0")
    assert hosts.web_sees() == [None, None]
    laptop.run("touch", "/run/go")
    hosts.wait_for_exit()
    laptop.run("rm", "-r", "/etc/systemd/system/cpnd.service.d")
    laptop.run("systemctl", "daemon-reload")


def test_the_exit_sets_itself_up_after_a_reboot_without_the_recipe(hosts):
    reboot(hosts.london)
    hosts.wait_for_exit()
    assert hosts.london.query("status")["problems"] == []
    assert hosts.london.run("cat", "/proc/sys/net/ipv4/ip_forward") == "2\n"
    checks = json.loads(hosts.laptop.attempt("cpnctl", "--json", "doctor").stdout)["checks"]
    assert [each["result"] for each in checks if each["check"] == "exit"] == ["ok"] * 2


def test_dockers_chain_stays_in_charge_and_doctors_advice_opens_it(hosts):
    london = hosts.london
    typed(london, f"{APT} install iptables")
    london.namespace.sysctl({"net.ipv4.ip_forward": 1})
    london.run("sh", "-ec", DOCKER)
    assert hosts.web_sees()[0] is None
    assert not hosts.laptop.succeeds("cpnctl", "doctor")
    checks = json.loads(london.attempt("cpnctl", "--json", "doctor").stdout)["checks"]
    detail = next(
        each["detail"] for each in checks if "FORWARD of table ip filter" in each["detail"]
    )
    for command in detail.split("`")[1::2]:
        london.run(*command.split())
    hosts.wait_for_exit()


def goes_direct(hosts):
    return hosts.web_sees() == [hosts.laptop.address, f"{PREFIX6}:2"]


def test_down_lifts_the_block_for_good_and_so_does_removing_the_package(site_hosts):
    hosts, laptop = site_hosts, site_hosts.laptop
    typed(laptop, "sudo cpnctl down && sudo systemctl disable cpnd")
    assert goes_direct(hosts)
    reboot(laptop)
    wait_until(lambda: goes_direct(hosts), "the way out", PATIENCE_S)
    with chatter(laptop.namespace, PRIVATE):
        wait_until(hosts.clear.read, "the counter to see traffic in clear", PATIENCE_S)
    laptop.run("systemctl", "enable", "--now", "cpnd")
    hosts.wait_for_exit()
    typed(laptop, f"{APT} remove cpnd")
    assert goes_direct(hosts)
    assert "cpnd" not in laptop.run("nft", "list", "tables")


def test_purging_keeps_the_signing_key_and_says_where(site_hosts):
    london = site_hosts.london
    key = london.run("cat", "/var/lib/cpnd/admin.key")
    assert "/var/lib/cpnd/admin.key" in typed(london, f"{APT} purge cpnd 2>&1")
    assert london.run("sh", "-c", "cat /var/lib/cpnd/*") == key
