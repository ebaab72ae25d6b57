"""Builds the package, and follows getting-started.md on hosts with no compiler and no PyPI.

The tests share the hosts, in order. `make test-deploy` runs this.
"""

import json
import platform
import re
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from containers import NETWORK, PATIENCE_S, Server, open_site
from image import ADMIN
from packages import APT, build_packages, typed

from cpnlab.netns import wait_until
from tests.host.guard.town import seen_as

LONDON, PARIS, LAPTOP = "10.77.0.1", "10.77.0.2", "10.77.0.3"
WEB = "203.0.113.9"
NAMES = f"{NETWORK}.1 london.example.org\n{NETWORK}.2 paris.example.org\n"
VOICE = '\n[[class]]\nname = "voice"\ngoal = "jitter"\ndscp = [46]\n'


def files_of(host):
    places = "/etc", "/run", "/usr", "/var/lib"
    return host.run("find", *places, "-name", "*cpn[dc]*", "-o", "-name", "cpnlab").split()


class Hosts:
    def __init__(self, site):
        self.package, self.later_package = build_packages(site)
        self.london, self.paris = Server(site, "london", 1), Server(site, "paris", 2)
        self.laptop = Server(site, "laptop", 3, behind_nat=True)
        self.all = self.london, self.paris, self.laptop
        for host in self.all:
            shutil.rmtree(host.root / "srv/wheels")
            host.wait_for_login()
            host.run("tee", "-a", "/etc/hosts", stdin=NAMES)

    def install(self, package):
        def install_on(host):
            typed(host, "rm -f cpnd_*.deb")
            shutil.copy(package, host.root / "home" / ADMIN)
            typed(host, f"{APT} install ./cpnd_*.deb")

        with ThreadPoolExecutor() as pool:
            list(pool.map(install_on, self.all))

    def versions(self):
        return {node["name"]: node["version"] for node in self.london.query("nodes")["nodes"]}


@pytest.fixture(scope="module")
def hosts():
    with open_site() as site:
        yield Hosts(site)


def test_four_commands_make_an_overlay(hosts):
    london, paris, laptop = hosts.all
    started = time.monotonic()
    hosts.install(hosts.package)
    assert london.unit("cpnd", "ActiveState") == "inactive"
    typed(london, "sudo cpnctl create london --endpoint london.example.org")
    token = typed(london, "sudo cpnctl invite paris --endpoint paris.example.org")
    typed(paris, f"sudo cpnctl join {token}")
    typed(laptop, "sudo cpnctl join", stdin=typed(london, "sudo cpnctl invite laptop"))
    paris_ipv6 = json.loads(typed(paris, "sudo cpnctl status --json"))["addresses"][1]
    for address in LONDON, PARIS, paris_ipv6.partition("/")[0]:
        laptop.wait_to_reach(address)
    print(f"\nFrom bare hosts to a running overlay: {time.monotonic() - started:.0f} s")
    paris.wait_to_reach(LAPTOP)
    assert hosts.versions() == {"london": 3, "paris": 3, "laptop": 3}
    for host in hosts.all:
        assert not host.succeeds("sh", "-c", "command -v cc gcc pip")
        assert host.succeeds("cpnctl", "doctor"), host.attempt("cpnctl", "doctor").stdout
        assert host.run("journalctl", "--quiet", "--priority=err", "--unit=cpnd*") == ""


def test_it_runs_the_fast_engine_and_the_ga(hosts):
    status = hosts.laptop.query("status")
    assert status["engine"] == "compiled"
    assert platform.machine() != "x86_64" or "ipsec" in status["cipher_library"].lower()
    hosts.laptop.wait_to_reach(PARIS)
    wait_until(lambda: hosts.laptop.query("ga")["alive"], "the GA", PATIENCE_S)


@pytest.mark.parametrize("unit", ["cpnd", "cpnd-guard", "cpnd-ga"])
def test_a_unit_is_sound_and_confined(hosts, unit):
    verified = hosts.london.attempt("systemd-analyze", "verify", f"{unit}.service")
    assert (verified.returncode, verified.stdout + verified.stderr) == (0, "")
    assert hosts.london.exposure(unit) <= 2


def test_the_sockets_group_may_look_but_not_administer(hosts):
    london = hosts.london
    london.run("usermod", "-aG", "cpnd", ADMIN)
    assert "paris" in typed(london, "cpnctl nodes")
    for line in "cpnctl invite rome", "cpnctl remove paris":
        assert "only root" in typed(london, f"! {line} 2>&1")
    assert "Permission denied" in typed(london, "! cat /var/lib/cpnd/admin.key 2>&1")


def test_manual_pages_and_completion(hosts):
    london = hosts.london
    typed(london, f"{APT} install man-db")
    for page, word in ("cpnctl", "--expires"), ("cpnd", "--state"), ("cpnd-ga", "--seed"):
        shown = london.attempt("man", "--warnings", page)
        assert word in shown.stdout and not shown.stderr
    complete = """source /usr/share/bash-completion/completions/cpnctl
        COMP_WORDS=(cpnctl remove pa) COMP_CWORD=2
        $(complete -p cpnctl | grep -o '_cpnctl\\w*') cpnctl && echo $COMPREPLY"""
    assert london.run("bash", "-c", complete) == "paris\n"


def test_an_edit_reaches_every_host(hosts):
    typed(hosts.london, "sudo cat /var/lib/cpnd/network.toml > network.toml")
    typed(hosts.london, "cat >> network.toml", stdin=VOICE)
    typed(hosts.london, "sudo cpnctl publish network.toml")
    wait_until(lambda: set(hosts.versions().values()) == {4}, "version 4", PATIENCE_S)
    hosts.laptop.run("ping", "-c1", "-W10", "-Q184", PARIS)
    assert "paris" in typed(hosts.laptop, "sudo cpnctl routes --class voice")


def test_an_upgrade_restarts_it_and_touches_no_key_or_file(hosts):
    files = "$(find . -type f ! -name 'cpnd.*' ! -name guard.json ! -name seen.json | sort)"
    listing = "sh", "-c", f"cd /var/lib/cpnd && sha256sum {files} && stat -c '%n %U %a %y' {files}"
    before = [host.run(*listing) for host in hosts.all]
    hosts.install(hosts.later_package)
    assert [host.query("status")["version"] for host in hosts.all] == ["99.0"] * 3
    assert [host.run(*listing) for host in hosts.all] == before
    hosts.laptop.wait_to_reach(PARIS)
    assert hosts.london.run("dpkg", "--verify", "cpnd") == ""


def test_the_rest_runs_on_through_a_reboot_with_the_administrator_off(hosts):
    hosts.london.halt()
    hosts.laptop.halt()
    for host in hosts.laptop, hosts.london:
        host.boot()
        host.wait_for_login()
        host.wait_to_reach(PARIS)


def test_an_exit_works_after_one_published_line_and_after_a_reboot(hosts):
    london, paris, laptop = hosts.all
    desk = london.site.desk
    desk.ip(f"address add {WEB} dev lo")

    def wait_to_be_seen_as(address):
        wait_until(lambda: seen_as(laptop.namespace, desk, WEB) == address, "the exit", PATIENCE_S)

    typed(london, "sudo cpnctl set paris exit=true && sudo cpnctl set laptop use_exit=paris")
    wait_to_be_seen_as(paris.address)
    paris.halt()
    paris.namespace.run("nft", "flush", "ruleset")
    paris.namespace.sysctl({"net.ipv4.ip_forward": 0})
    assert seen_as(laptop.namespace, desk, WEB) is None
    paris.boot()
    paris.wait_for_login()
    wait_to_be_seen_as(paris.address)
    typed(london, "sudo cpnctl set --yes laptop use_exit=")


def test_a_removed_host_is_cut_off_and_can_be_invited_again(hosts):
    london, paris, laptop = hosts.all
    laptop.wait_to_reach(LONDON)
    typed(london, "sudo cpnctl remove laptop")
    wait_until(lambda: hosts.versions() == {"london": 8, "paris": 8}, "version 8", PATIENCE_S)
    assert not (laptop.reaches(LONDON) or laptop.reaches(PARIS) or paris.reaches(LAPTOP))
    assert "removed this host" in str(laptop.query("status")["problems"])
    joined = typed(laptop, "sudo cpnctl join", stdin=typed(london, "sudo cpnctl invite laptop"))
    paris.wait_to_reach(re.search(r"10\.77\.0\.\d+", joined)[0])


def test_removing_the_package_keeps_the_keys_and_purging_leaves_nothing(hosts):
    paris = hosts.paris
    typed(paris, f"{APT} remove cpnd")
    assert not paris.succeeds("ip", "link", "show", "cpn0")
    typed(paris, f"{APT} install ./cpnd_*.deb")
    paris.wait_to_reach(LONDON)
    typed(paris, f"{APT} purge cpnd")
    assert files_of(paris) == []
    assert [paris.unit(unit, "LoadState") for unit in ("cpnd", "cpnd-ga")] == ["not-found"] * 2
    assert not paris.succeeds("ip", "link", "show", "cpn0")


def test_the_package_runs_a_hand_kept_file_and_adopts_it(hosts):
    paris = hosts.paris
    typed(paris, f"{APT} install ./cpnd_*.deb")
    typed(paris, "cpnctl init paris=paris.example.org --directory made")
    typed(paris, "sudo install -D -m 644 made/network.toml /etc/cpnd/network.toml")
    typed(paris, "sudo install -m 600 made/paris.key /etc/cpnd/private.key")
    typed(paris, "sudo systemctl enable --now cpnd")
    before = paris.query("status")
    assert "network_version" not in before
    typed(paris, "sudo cpnctl adopt")
    after = paris.query("status")
    assert (after["public_key"], after["network_version"]) == (before["public_key"], 1)
